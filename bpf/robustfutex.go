package bpf

import (
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// robustList is the kernel's struct robust_list_head, followed by the list's one entry.
type robustList struct {
	first       uintptr
	futexOffset uintptr // from an entry to its futex
	pending     uintptr
	entry       uintptr // points back to the head
}

const (
	robustListHeadSize = unsafe.Offsetof(robustList{}.entry)
	futexOwnerDied     = 0x40000000
)

// holdRobustFutex has the kernel set FUTEX_OWNER_DIED in a word when the process ends, however it does. That happens
// before the process's files are closed: see set_robust_list(2). If the kernel refuses, the bit is set at once.
//
// release sets the bit too, and must be called before the word is unmapped.
func holdRobustFutex(futex *uint32) (release func()) {
	released := make(chan struct{})
	done := make(chan struct{})

	go func() {
		defer close(done)

		runtime.LockOSThread() // never unlocked, since the robust list belongs to the thread
		holdOnThisThread(futex, released)
		atomic.StoreUint32(futex, futexOwnerDied)
	}()

	return func() {
		close(released)
		<-done
	}
}

// holdOnThisThread keeps the futex on the calling thread's robust list until released is closed.
func holdOnThisThread(futex *uint32, released <-chan struct{}) {
	list := new(robustList)
	var pinner runtime.Pinner
	pinner.Pin(list)
	defer pinner.Unpin()

	head := uintptr(unsafe.Pointer(list))
	entry := uintptr(unsafe.Pointer(&list.entry))
	list.first = entry
	list.futexOffset = uintptr(unsafe.Pointer(futex)) - entry
	list.entry = head

	atomic.StoreUint32(futex, uint32(unix.Gettid()))
	if _, _, errno := unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, head, robustListHeadSize, 0); errno != 0 {
		return
	}

	<-released
	_, _, _ = unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, 0, robustListHeadSize, 0) // fails only where the first call did
}
