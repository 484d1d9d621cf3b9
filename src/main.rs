//! The `espoon` command.

use std::time::Duration;

/// It gives freed memory back to the system. The C library's keeps most of what a large deployment took.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    // If there is no thread to be had, memory only goes back later.
    _ = std::thread::Builder::new().name("give-back".into()).spawn(give_memory_back);
    espoon::cli::main()
}

/// mimalloc gives back what has been free for a second, but looks only when it is handed a whole page
/// of its own, which an idle server never does. A large block is such a page. Calling `mi_collect`
/// would need `unsafe`.
fn give_memory_back() {
    loop {
        std::thread::sleep(Duration::from_millis(500));
        drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << 20)));
    }
}
