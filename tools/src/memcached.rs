//! A fixed load for a memcached of our own on loopback, with every reply checked.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use crate::process::{Output, Process};

/// The total over all clients.
const BATCHES: u32 = 12_000;
/// A batch sets a tenth as many keys as it gets, and is sent in one piece.
const GETS_IN_A_BATCH: usize = 100;
const KEYS_OF_A_CLIENT: usize = 2000;

/// With port -1 the server takes a free one. It ignores the user unless it runs as root, and then
/// insists on one.
pub const ARGUMENTS: [&str; 4] = ["--listen=127.0.0.1", "--port=-1", "--udp-port=0", "--user=root"];

/// Starts the server and puts it under load. The time runs from its start to its last reply, since
/// it notices a request to stop only once a second.
pub fn serve(command: &mut Command, clients: u32, folder: &Path, limit: Duration) -> Result<Output> {
    let port_file = folder.join("port");
    let mut server = Process::start(command.env("MEMCACHED_PORT_FILENAME", &port_file), limit)?;
    let port = server.watch(|| {
        let text = fs::read_to_string(&port_file).ok()?;
        text.lines().find_map(|line| line.strip_prefix("TCP INET: ")?.parse().ok())
    });
    let served = port.context("memcached did not listen").and_then(|port| load(port, clients, server.deadline()));
    let elapsed = server.elapsed();
    server.terminate();
    let output = server.finish()?;
    served.map(|()| Output { elapsed, ..output })
}

fn load(port: u16, clients: u32, deadline: Instant) -> Result<()> {
    thread::scope(|scope| {
        let start = |id| scope.spawn(move || client(port, id, BATCHES.div_ceil(clients), deadline));
        let threads: Vec<_> = (0..clients).map(start).collect();
        threads.into_iter().try_for_each(|thread| thread.join().map_err(|_| anyhow!("a client panicked"))?)
    })
}

/// Each client has keys of its own, so it knows every byte of every reply.
fn client(port: u16, id: u32, batches: u32, deadline: Instant) -> Result<()> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nodelay(true)?;
    let mut random = fastrand::Rng::with_seed(id.into());
    let keys: Vec<String> = (0..KEYS_OF_A_CLIENT).map(|key| format!(" client{id}-{key}")).collect();
    // What a `get` answers for each key: nothing until it is set.
    let mut answers = vec![String::new(); keys.len()];
    for batch in 0..batches {
        let (mut request, mut expected) = (String::new(), String::new());
        for _ in 0..GETS_IN_A_BATCH / 10 {
            let (key, value) = (random.usize(..keys.len()), format!("{batch}.").repeat(8));
            request += &format!("set{} 0 0 {} noreply\r\n{value}\r\n", keys[key], value.len());
            answers[key] = format!("VALUE{} 0 {}\r\n{value}\r\n", keys[key], value.len());
        }
        request += "get";
        for key in (0..GETS_IN_A_BATCH).map(|_| random.usize(..keys.len())) {
            request += &keys[key];
            expected += &answers[key];
        }
        request += "\r\n";
        expected += "END\r\n";

        let left = deadline.checked_duration_since(Instant::now()).context("memcached was too slow")?;
        stream.set_write_timeout(Some(left))?;
        stream.set_read_timeout(Some(left))?;
        stream.write_all(request.as_bytes())?;
        let mut reply = vec![0; expected.len()];
        stream.read_exact(&mut reply).context("memcached's reply was cut short")?;
        ensure!(reply == expected.as_bytes(), "memcached gave a wrong reply");
    }
    Ok(())
}
