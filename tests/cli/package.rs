//! The Debian package and the tarball, as an ordinary user meets them.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::unistd::Uid;

use crate::fixture;
use crate::support::process::{Outcome, Process, run};
use crate::support::stats::MANY_SECTIONS;
use crate::support::{SLE_RUN, in_repository};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Runs a script with no environment. Where we have the rights, it runs as nobody and cannot see the checkout.
fn as_a_user(folder: &Path, script: &str) -> Outcome {
    let mut command = Command::new("env");
    command.args(["-i", "PATH=/usr/bin:/bin:/usr/sbin"]).current_dir(folder);
    if Uid::effective().is_root() {
        if run(Command::new("unshare").args(["--mount", "true"])).code() == Some(0) {
            command.args(["unshare", "--mount", "sh", "-c", r#"mount -t tmpfs none "$0" && exec "$@""#]);
            command.arg(in_repository(""));
        }
        command.args(["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]);
    }
    run(command.args(["sh", "-ec", script]))
}

#[test]
fn both_packages_elide_for_an_ordinary_user_without_the_checkout() {
    let directory = tempfile::tempdir().unwrap();
    let folder = directory.path();
    fs::set_permissions(folder, Permissions::from_mode(0o777)).unwrap();
    let mut package = Command::new(in_repository("tools/package"));
    Process::start(package.arg(folder).arg(SLE_RUN)).with_limit(Duration::from_secs(120)).finish().assert_success();
    run(Command::new("install").arg(fixture("marked_section")).arg(folder.join("program"))).assert_success();

    let (deb, tar) = (format!("sle-run_{VERSION}_amd64.deb"), format!("sle-run-{VERSION}-x86_64-linux"));
    let script = format!("dpkg-deb --extract {deb} deb; tar xf {tar}.tar.gz; diff -r deb/usr {tar}");
    as_a_user(folder, &script).assert_success();
    for file in ["include/sle-run.h", "share/man/man1/sle-run.1.gz", "share/doc/sle-run/docs/guarantees.md"] {
        assert!(fs::metadata(folder.join(&tar).join(file)).unwrap().len() > 0, "{file}");
    }
    as_a_user(folder, "deb/usr/bin/sle-run doctor ./program").assert_success();
    as_a_user(folder, "deb/usr/bin/sle-run --elide=always --stats-json stats.json ./program").assert_passed_quietly();
    let stats: serde_json::Value = serde_json::from_slice(&fs::read(folder.join("stats.json")).unwrap()).unwrap();
    assert!(stats["sections"]["elided"].as_u64() >= Some(MANY_SECTIONS), "{stats}");
}
