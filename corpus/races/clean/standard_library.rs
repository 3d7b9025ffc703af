// Rust's ways of sharing data.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Barrier, Condvar, Mutex, OnceLock, RwLock, mpsc};
use std::thread;

const THREADS: usize = 4;

fn locks() {
    static GREETING: OnceLock<String> = OnceLock::new();
    let shared = Arc::new((Mutex::new(Vec::new()), Condvar::new(), RwLock::new(HashMap::new())));
    let spawn = |id| {
        let shared = shared.clone();
        thread::spawn(move || {
            for i in 0..2000 {
                let greeting = GREETING.get_or_init(|| "x".repeat(100));
                if i % 8 == 0 {
                    shared.2.write().unwrap().insert(i % 64, greeting.clone());
                }
                assert!(shared.2.read().unwrap().get(&(i % 64)).is_none_or(|text| text == greeting));
            }
            shared.0.lock().unwrap().push(id);
            shared.1.notify_all();
            vec![id; 10]
        })
    };
    let handles: Vec<_> = (0..THREADS).map(spawn).collect();
    drop(shared.1.wait_while(shared.0.lock().unwrap(), |ids| ids.len() < THREADS));
    drop(shared);
    assert_eq!(handles.into_iter().flat_map(|handle| handle.join().unwrap()).sum::<usize>(), 60);
}

fn channel<S: Clone + Send>((sender, receiver): (S, mpsc::Receiver<String>), send: fn(&S, String)) {
    thread::scope(|scope| {
        for sender in [sender.clone(), sender] {
            scope.spawn(move || (0..1000).for_each(|i| send(&sender, format!("{i:04}"))));
        }
        assert_eq!(receiver.iter().map(|text| text.parse::<usize>().unwrap()).sum::<usize>(), 999_000);
    });
}

fn scoped() {
    let (mut cells, barrier, count) = ([0; 100 * THREADS], Barrier::new(THREADS), AtomicUsize::new(0));
    thread::scope(|scope| {
        for chunk in cells.chunks_mut(100) {
            scope.spawn(|| {
                barrier.wait();
                chunk.fill(count.fetch_add(1, Ordering::Relaxed));
            });
        }
    });
    assert_eq!(cells.iter().sum::<usize>(), 600);
}

fn main() {
    locks();
    channel(mpsc::channel(), |sender, text| sender.send(text).unwrap());
    for capacity in [0, 4] {
        channel(mpsc::sync_channel(capacity), |sender, text| sender.send(text).unwrap());
    }
    scoped();
    println!("ok");
}
