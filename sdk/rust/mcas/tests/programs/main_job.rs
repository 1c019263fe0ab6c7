//! Stores a buffer, waits for a line while the server restarts, and reads the buffer back: first in
//! a forked child, and then through the old connection.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::{env, io, process, thread};

use mcas::{Client, ErrorKind, Pool};

unsafe extern "C" {
    fn fork() -> i32;
    fn waitpid(process: i32, status: &mut i32, options: i32) -> i32;
}

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (waker, mut future) = (
        Waker::from(Arc::new(Unpark(thread::current()))),
        pin!(future),
    );
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

fn read_back(pool: &Pool, expected: &[u8]) -> mcas::Result<()> {
    let mut buffer = vec![0; expected.len()];
    assert_eq!(pool.get_direct("weights", &mut buffer)?, expected.len());
    assert!(buffer == expected);
    assert!(block_on(pool.async_get("weights"))? == expected);
    Ok(())
}

fn main() -> io::Result<()> {
    let address = env::args().nth(1).expect("usage: main_job ADDRESS");
    let pool = Client::connect(&address)?.create_pool("job", 1)?;
    let weights = b"seven b".repeat(1 << 20);
    pool.put_direct("weights", &weights)?;
    read_back(&pool, &weights)?;
    println!("stored");
    io::stdin().read_line(&mut String::new())?;

    // SAFETY: the other threads are the crate's and the library's, which allow it.
    let child = unsafe { fork() };
    if child == 0 {
        assert_eq!(pool.count().unwrap_err().kind(), ErrorKind::Forked);
        read_back(&Client::connect(&address)?.open_pool("job")?, &weights)?;
        process::exit(0);
    }
    let mut status = -1;
    // SAFETY: the pointer outlasts the call.
    let ended = unsafe { waitpid(child, &mut status, 0) };
    assert_eq!((ended, status), (child, 0));
    read_back(&pool, &weights)?;
    println!("read back");
    Ok(())
}
