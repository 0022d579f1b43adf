//! Releases memory outside the page pool.
#![allow(unsafe_code)]

/// Unmaps the code and tables that only start-up needed. Pages used again are faulted back in from the
/// file.
pub fn release_startup_pages() {
    #[cfg(all(target_os = "linux", target_pointer_width = "64"))]
    // SAFETY: the kernel gives the address and the number of the program's headers, which stay
    // mapped. A segment that was never writable equals its file, so dropping its pages changes no
    // byte. Only pages that lie wholly within one are named.
    unsafe {
        let first = libc::getauxval(libc::AT_PHDR) as usize;
        let count = libc::getauxval(libc::AT_PHNUM) as usize;
        let page = libc::getauxval(libc::AT_PAGESZ) as usize;
        let headers =
            std::slice::from_raw_parts::<libc::Elf64_Phdr>(std::ptr::with_exposed_provenance(first), count);
        let Some(own) = headers.iter().find(|header| header.p_type == libc::PT_PHDR) else { return };
        for segment in
            headers.iter().filter(|header| header.p_type == libc::PT_LOAD && header.p_flags & libc::PF_W == 0)
        {
            let start = first - own.p_vaddr as usize + segment.p_vaddr as usize;
            let (start, end) =
                (start.next_multiple_of(page), (start + segment.p_filesz as usize) / page * page);
            libc::madvise(
                std::ptr::without_provenance_mut(start),
                end.saturating_sub(start),
                libc::MADV_DONTNEED,
            );
        }
    }
}

/// glibc keeps freed memory inside its heaps, where the page pool cannot use it.
pub fn release_freed_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: the call takes no pointer, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// glibc maps 64 MiB for each thread's heap. Under a limit on address space, the items need that more.
pub fn limit_heap_arenas() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_AS)
        .is_ok_and(|(soft, _)| soft != libc::RLIM_INFINITY)
    {
        // SAFETY: the call takes no pointer.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}
