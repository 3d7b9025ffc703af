//! Rust's own `Mutex`, which is a futex lock, behind an `Arc`, which is a reference count.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

const STEPS: usize = 2000;

fn main() {
    let counts = Arc::new(Mutex::new([0usize; 64]));
    let spawn = |id: usize| {
        let counts = Arc::clone(&counts);
        thread::spawn(move || (0..STEPS).for_each(|step| Arc::clone(&counts).lock().unwrap()[(id + step) % 64] += 1))
    };
    for _ in 0..3 {
        let held = counts.lock().unwrap();
        let threads = [spawn(0), spawn(1)];
        thread::sleep(Duration::from_millis(30));
        drop(held);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    }
    assert_eq!(counts.lock().unwrap().iter().sum::<usize>(), 6 * STEPS);
    println!("ok");
}
