//! Real programs at real work, which must print just what they print natively.

use std::process::Command;
use std::time::Duration;

use crate::reserve_cores;
use crate::support::process::Process;
use crate::support::stats::StatsFile;
use crate::support::{in_repository, scratch_directory};

/// Runs a script both ways, each in a new folder. `$ROOT` is the repository.
#[track_caller]
fn agrees(options: &[&str], script: &str) {
    let (_cores, file) = (reserve_cores(), StatsFile::new());
    let output = |command: &mut Command| {
        let folder = scratch_directory();
        command.args(["-e", "-o", "pipefail", "-c", script]).current_dir(&folder).env("ROOT", in_repository(""));
        let outcome = Process::start(command).with_limit(Duration::from_secs(240)).finish();
        outcome.assert_success();
        outcome.stdout
    };
    let native = output(&mut Command::new("bash"));
    assert!(!native.is_empty());
    assert_eq!(output(file.sle_run(&[&["translate"], options].concat()).arg("bash")), native);
    assert!(file.field("programs") >= 2 && file.field("instructions_stepped") < 100);
}

/// For the programs that only `SLE_TEST_LONG` needs installed.
#[track_caller]
fn agrees_at_length(script: &str) {
    if std::env::var_os("SLE_TEST_LONG").is_none() {
        return eprintln!("skipped: SLE_TEST_LONG is not set");
    }
    agrees(&[], script);
    agrees(&["--count", "--cache-size=64M"], script);
}

#[test]
fn bash() {
    agrees(
        &[],
        "trap 'echo trapped' USR1; kill -USR1 $$; declare -A seen
         for i in {1..2000}; do seen[$((i * i % 97))]=$i; done; echo ${#seen[@]}
         sleep 100 & kill $!; wait $! || echo $?
         seq 1000 | sort -r | while read -r line; do echo ${line//1/one}; done | cksum",
    );
}

#[test]
fn git() {
    agrees(
        &[],
        "export HOME=$PWD GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.org,DATE=2020-01-01T00:00Z}
         git init -q -b main; cp -r \"$ROOT/corpus/locks\" .; git add .; git commit -qm one
         sed -i s/lock/latch/ locks/*.c; git commit -qam two; git repack -qad --threads=2; git fsck
         git log --stat | cksum",
    );
}

#[test]
fn gcc() {
    agrees(&[], "gcc -O2 -I \"$ROOT/corpus\" \"$ROOT/corpus/translation/longjmp.c\" -o built; ./built; cksum built");
}

#[test]
fn python() {
    agrees(
        &["--cache-size=2M"],
        "/usr/bin/python3 -c '
import concurrent.futures, ctypes, hashlib, json, zlib
def work(n): return hashlib.sha256(zlib.compress(json.dumps({i: i * n for i in range(5000)}).encode())).hexdigest()
print(list(concurrent.futures.ThreadPoolExecutor(4).map(work, range(8))))
print(ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(lambda n: n + 1)(41))'",
    );
}

#[test]
fn perl() {
    agrees(
        &[],
        r#"perl -ne '$n{lc $_}++ for /\w+/g; END { eval { local $SIG{ALRM} = sub { die "woken\n" }; kill ALRM => $$; sleep 9 };
           print $@, map "$_ $n{$_}\n", sort keys %n }' "$ROOT"/corpus/locks/*.c"#,
    );
}

#[test]
fn sqlite() {
    agrees(
        &[],
        "sqlite3 data.db 'create table t as with recursive c(x) as (select 1 union all select x + 1 from c limit 50000)
         select x, hex(x * x) y from c; create index i on t(y); select count(*), max(y) from t group by x % 5;
         pragma integrity_check'",
    );
}

#[test]
fn static_musl() {
    agrees(&[], "musl-gcc -static -O2 \"$ROOT/corpus/workloads/reserve.c\" -o built; ./built 2");
}

#[test]
fn node() {
    agrees_at_length(
        r#"node -e 'const seen = new Map; for (let i = 0; i < 3e6; i++) seen.set(i % 1e4, /\d$/.exec("x" + i)[0]);
           const { Worker } = require("worker_threads");
           new Worker("console.log(require(\"zlib\").gzipSync(Buffer.alloc(1e6)).length)", { eval: true });
           console.log([...seen.values()].join("").length, require("child_process").execSync("echo child") + "")'"#,
    );
}

#[test]
fn java() {
    agrees_at_length("java \"$ROOT/tests/cli/programs/translate/Busy.java\"");
}

#[test]
fn go() {
    agrees_at_length(
        "GOCACHE=$PWD/../go-cache go build -o built \"$ROOT/tests/cli/programs/translate/busy.go\"; ./built",
    );
}
