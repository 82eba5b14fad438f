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

const futexOwnerDied = 0x40000000

// holdUntilDeath has the kernel set FUTEX_OWNER_DIED in a word when the process ends, however
// it does. That comes before its files are closed: see set_robust_list(2). release sets it
// too, and must be called before the word is unmapped. Where the kernel refuses, it is set at once.
func holdUntilDeath(word *uint32) (release func()) {
	released, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		defer atomic.StoreUint32(word, futexOwnerDied)
		runtime.LockOSThread() // for good, since the list is the thread's
		list, pin := new(robustList), new(runtime.Pinner)
		pin.Pin(list)
		defer pin.Unpin()
		head, entry := uintptr(unsafe.Pointer(list)), uintptr(unsafe.Pointer(&list.entry))
		*list = robustList{first: entry, futexOffset: uintptr(unsafe.Pointer(word)) - entry, entry: head}
		atomic.StoreUint32(word, uint32(unix.Gettid()))
		const headSize = unsafe.Offsetof(list.entry)
		if _, _, errno := unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, head, headSize, 0); errno != 0 {
			return
		}
		<-released
		_, _, _ = unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, 0, headSize, 0) // fails only where the first call did
	}()
	return func() {
		close(released)
		<-done
	}
}
