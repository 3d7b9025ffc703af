//! Debian's memcached, on loopback, gives the right answers to several clients at once.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;
use std::thread;

use nix::sys::signal::{Signal, kill};

use crate::debian::{scaled, time_limit};
use crate::profile::ProfileFile;
use crate::reserve_cores;
use crate::support::process::{Process, run};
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

/// Starts the server, whose name ends `command`, and returns its port.
fn start(command: &mut Command) -> (Process, u16) {
    let directory = scratch_directory();
    let port_file = directory.path().join("port");
    // With port -1 the server takes a free port and names it in the file. It ignores the user
    // unless it runs as root, and then insists on one.
    let server = Process::start(
        command
            .args(["--listen=127.0.0.1", "--port=-1", "--udp-port=0", "--threads=4", "--user=root"])
            .env("MEMCACHED_PORT_FILENAME", &port_file),
    )
    .with_limit(time_limit());
    let port = server.wait_until("it listens", || {
        let text = fs::read_to_string(&port_file).ok()?;
        text.lines().find_map(|line| line.strip_prefix("TCP INET: ")?.parse().ok())
    });
    (server, port)
}

fn serve_clients(port: u16, rounds: u32) {
    let mut client = Client::connect(port);
    client.set("counter", "0");
    thread::scope(|scope| {
        for id in 0..CLIENTS {
            scope.spawn(move || exercise(port, id, rounds));
        }
    });
    assert_eq!(client.get("counter"), Some((CLIENTS * rounds).to_string()));
}

fn stop(server: Process) {
    kill(server.pid(), Signal::SIGTERM).unwrap();
    server.finish().assert_success();
}

#[test]
fn serves_concurrent_clients() {
    let (_cores, file) = (reserve_cores(), StatsFile::new());
    let (server, port) = start(file.sle_run(&["--elide=always"]).arg("memcached"));
    serve_clients(port, scaled(1000));
    stop(server);
    let stats = file.read();
    assert!(stats.elided >= MANY_SECTIONS, "{stats:?}");
}

#[test]
fn serves_through_attach_profile_and_detach() {
    let _cores = reserve_cores();
    let (server, port) = start(&mut Command::new("memcached"));
    let process = server.pid();
    thread::scope(|scope| {
        let visits = scope.spawn(|| {
            for _ in 0..scaled(4) {
                let file = StatsFile::new();
                let outcome = run(&mut file.attach(&["--elide=always", "--duration=0.3"], process));
                assert!(outcome.code() == Some(0) && outcome.stderr.is_empty(), "{outcome}");
                let stats = file.read();
                assert!(stats.elided >= MANY_SECTIONS, "{stats:?}");

                let file = ProfileFile::new();
                let outcome = run(&mut file.profile(&["--duration=0.3", "--pid", &process.to_string()]));
                assert!(outcome.code() == Some(0) && outcome.stderr.is_empty(), "{outcome}");
                let sections = file.read().sections;
                assert!(
                        sections
                            .iter()
                            .any(|section| section.figures.acquisitions >= MANY_SECTIONS / 10
                                && section.figures.traced > 0),
                        "{sections:?}"
                    );
            }
        });
        while !visits.is_finished() {
            serve_clients(port, 100);
        }
    });
    serve_clients(port, 100);
    stop(server);
}
