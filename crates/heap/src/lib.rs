//! Giving freed memory back to the system.
//!
//! glibc's allocator returns only the free end of its heaps. Whatever is freed below one live block
//! stays resident, so a server that has deleted most of its documents would be as large as before.
//! On other systems these functions do nothing.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(1);
/// The allocator is locked while it is trimmed, which may take one part in this many of the time.
const SHARE_OF_TIME: u32 = 200;

#[cfg(all(target_os = "linux", target_env = "gnu"))]
// SAFETY: This is the signature in glibc's `malloc.h`. The function takes no pointer, accepts any
// argument, takes the allocator's own locks, and touches only blocks that are free.
unsafe extern "C" {
    safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
    /// Also from `malloc.h`. It takes no pointer and locks the allocator. Some parameters are not
    /// safe to change while other threads allocate, but the one used here is a plain limit.
    safe fn mallopt(parameter: std::ffi::c_int, value: std::ffi::c_int) -> std::ffi::c_int;
}

/// Makes threads share one heap for every two cores, unless `MALLOC_ARENA_MAX` is set. Call it
/// before any thread is started.
///
/// By default each thread gets a heap of its own, and cannot use what is free in another. A cache
/// that keeps replacing small entries from many threads then takes a third more memory.
pub fn share_between_threads() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        const M_ARENA_MAX: std::ffi::c_int = -8;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        mallopt(M_ARENA_MAX, (cores / 2).clamp(1, 64) as std::ffi::c_int);
    }
}

/// Gives back every whole page that is free now.
pub fn trim() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    malloc_trim(0);
}

/// Starts a thread that trims now and then, until the process ends.
pub fn keep_trimming() -> std::io::Result<()> {
    let run = || {
        let mut pause = INTERVAL;
        loop {
            std::thread::sleep(pause);
            let started = Instant::now();
            trim();
            pause = (started.elapsed() * SHARE_OF_TIME).clamp(INTERVAL, 30 * INTERVAL);
        }
    };
    if cfg!(all(target_os = "linux", target_env = "gnu")) {
        std::thread::Builder::new().name("trim".into()).spawn(run)?;
    }
    Ok(())
}
