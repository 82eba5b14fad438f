package bpf

import (
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// robustList is struct robust_list_head, followed by its one entry.
type robustList struct {
	first       uintptr
	futexOffset uintptr // from an entry to its word
	pending     uintptr
	entry       uintptr
}

// holdUntilDeath has the kernel set FUTEX_OWNER_DIED in a word when the process ends, however
// it does. That comes before its files are closed: see set_robust_list(2). The calling
// goroutine keeps its thread for good, and must call release before the word is unmapped.
func holdUntilDeath(word *uint32) (release func(), _ error) {
	runtime.LockOSThread()
	list, pin := new(robustList), new(runtime.Pinner)
	pin.Pin(list)
	head, entry := uintptr(unsafe.Pointer(list)), uintptr(unsafe.Pointer(&list.entry))
	*list = robustList{first: entry, futexOffset: uintptr(unsafe.Pointer(word)) - entry, entry: head}
	atomic.StoreUint32(word, uint32(unix.Gettid()))
	const headSize = unsafe.Offsetof(list.entry)
	release = func() {
		_, _, _ = unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, 0, headSize, 0) // fails only where the first call did
		pin.Unpin()
	}
	if _, _, errno := unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, head, headSize, 0); errno != 0 {
		release()
		return nil, errno
	}
	return release, nil
}
