// Two Rust threads write a mutable static.

static mut TOTAL: u64 = 0;

#[inline(never)]
fn add(amount: u64) {
    unsafe { TOTAL += amount }; // RACE
}

fn main() {
    let gate = std::sync::Barrier::new(2);
    std::thread::scope(|scope| {
        for amount in [1, 2] {
            let gate = &gate;
            scope.spawn(move || {
                gate.wait();
                add(amount);
                std::thread::sleep(std::time::Duration::from_millis(100));
            });
        }
    });
    assert_ne!(unsafe { TOTAL }, 0);
    println!("ok");
}
