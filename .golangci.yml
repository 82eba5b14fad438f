version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - lll
    - misspell
    - unconvert
  settings:
    lll:
      line-length: 130
    errcheck:
      # These are deferred only on what was read or has been flushed.
      exclude-functions:
        - (io.Closer).Close
        - (net.Conn).Close
        - (net.Listener).Close
        - (net.PacketConn).Close
        - (*net.conn).Close
        - (*os.File).Close
        - os.RemoveAll
        - golang.org/x/sys/unix.Close
        - (*github.com/cilium/ebpf.Map).Close
        - (*github.com/cilium/ebpf.Program).Close
        - (*github.com/mdlayher/genetlink.Conn).Close
        - (*github.com/mdlayher/packet.Conn).Close
        - (*github.com/vishvananda/netns.NsHandle).Close
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
