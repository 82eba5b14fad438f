# The .deb and the .rpm. scripts/package builds what is in $STAGE, and sets the other variables.
name: snoopd
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: net
priority: optional
maintainer: snoopd maintainers <root@localhost>
description: |-
  layer-2 switch that snoops IGMP and MLD
  snoopd gives each port of a switch or a Linux bridge only the multicast that
  its hosts have joined, and says why a stream does or does not arrive.
umask: 0o022

contents:
  - { src: "${STAGE}/snoopd", dst: /usr/bin/snoopd, expand: true, file_info: { mode: 0o755 } }
  - { src: packaging/snoopd.toml, dst: /etc/snoopd.toml, type: config|noreplace }
  - { dst: /etc/snoopd, type: dir }
  - { src: packaging/*.service, dst: /lib/systemd/system, packager: deb }
  - { src: packaging/*.service, dst: /usr/lib/systemd/system, packager: rpm }
  - { src: "${STAGE}/doc", dst: /usr/share/doc/snoopd, type: tree, expand: true }
  - { src: "${STAGE}/snoopd.8.gz", dst: /usr/share/man/man8/snoopd.8.gz, expand: true }
  - { src: "${STAGE}/bash", dst: /usr/share/bash-completion/completions/snoopd, expand: true }
  - { src: "${STAGE}/fish", dst: /usr/share/fish/vendor_completions.d/snoopd.fish, expand: true }
  - { src: "${STAGE}/zsh", dst: /usr/share/zsh/vendor-completions/_snoopd, expand: true, packager: deb }
  - { src: "${STAGE}/zsh", dst: /usr/share/zsh/site-functions/_snoopd, expand: true, packager: rpm }

scripts:
  postinstall: packaging/postinst
  preremove: packaging/prerm

overrides:
  deb:
    recommends: [passwd]

rpm:
  buildhost: localhost
