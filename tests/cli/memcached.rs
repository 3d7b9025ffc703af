//! Debian's memcached, on loopback, gives the right answers to several clients at once.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::thread;

use nix::sys::signal::{Signal, kill};

use crate::debian::{scaled, time_limit};
use crate::reserve_cores;
use crate::support::process::Process;
use crate::support::scratch_directory;
use crate::support::stats::{MANY_SECTIONS, StatsFile};

const CLIENTS: u32 = 4;

/// Speaks memcached's text protocol.
struct Client(BufReader<TcpStream>);

impl Client {
    fn connect(port: u16) -> Self {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
        stream.set_read_timeout(Some(time_limit())).unwrap();
        stream.set_write_timeout(Some(time_limit())).unwrap();
        Self(BufReader::new(stream))
    }

    fn read_line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    /// Returns the first line of the reply.
    fn request(&mut self, text: &str) -> String {
        self.0.get_mut().write_all(format!("{text}\r\n").as_bytes()).unwrap();
        self.read_line()
    }

    fn set(&mut self, key: &str, value: &str) {
        let reply = self.request(&format!("set {key} 0 0 {}\r\n{value}", value.len()));
        assert_eq!(reply, "STORED");
    }

    fn get(&mut self, key: &str) -> Option<String> {
        if self.request(&format!("get {key}")) == "END" {
            return None;
        }
        let value = self.read_line();
        assert_eq!(self.read_line(), "END");
        Some(value)
    }
}

fn exercise(port: u16, id: u32, rounds: u32) {
    let mut client = Client::connect(port);
    for round in 0..rounds {
        let key = format!("client{id}-{}", round % 100);
        let value = format!("{round}.").repeat(1 + round as usize % 50);
        client.set(&key, &value);
        assert_eq!(client.get(&key), Some(value));
        if round % 5 == 0 {
            assert_eq!(client.request(&format!("delete {key}")), "DELETED");
            assert_eq!(client.get(&key), None);
        }

        // Every client writes this key, always with one digit repeated.
        client.set("shared", &id.to_string().repeat(200));
        let shared = client.get("shared").expect("the shared key");
        assert_eq!(shared, shared[..1].repeat(200));
        assert!(client.request("incr counter 1").parse::<u32>().is_ok());
    }
}

#[test]
fn serves_concurrent_clients() {
    let _cores = reserve_cores();
    let (directory, file) = (scratch_directory(), StatsFile::new());
    let port_file = directory.path().join("port");
    // With port -1 the server takes a free port and names it in the file. It ignores the user
    // unless it runs as root, and then insists on one.
    let server = Process::start(
        file.sle_run(&["--elide=always"])
            .args(["memcached", "--listen=127.0.0.1", "--port=-1", "--udp-port=0"])
            .args(["--threads=4", "--user=root"])
            .env("MEMCACHED_PORT_FILENAME", &port_file),
    )
    .with_limit(time_limit());
    let port = server.wait_until("it listens", || {
        let text = fs::read_to_string(&port_file).ok()?;
        text.lines().find_map(|line| line.strip_prefix("TCP INET: ")?.parse().ok())
    });

    let rounds = scaled(1000);
    let mut client = Client::connect(port);
    client.set("counter", "0");
    thread::scope(|scope| {
        for id in 0..CLIENTS {
            scope.spawn(move || exercise(port, id, rounds));
        }
    });
    assert_eq!(client.get("counter"), Some((CLIENTS * rounds).to_string()));

    kill(server.pid(), Signal::SIGTERM).unwrap();
    server.finish().assert_success();
    let stats = file.read();
    assert!(stats.elided >= MANY_SECTIONS, "{stats:?}");
}
