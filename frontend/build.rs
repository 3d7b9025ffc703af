//! Builds the runtime image, which the frontend embeds.

use std::env;
use std::path::PathBuf;
use std::process::Command;

const TARGET: &str = "x86_64-unknown-linux-gnu";

fn main() {
    for source in ["abi", "dbt", "discover", "races", "runtime", "stm", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed=../{source}");
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    // Every profile embeds the same image, so it is built once, at the top of Cargo's own folder.
    let top = out.ancestors().take(6).filter(|folder| folder.join("CACHEDIR.TAG").exists()).last();
    let folder = top.unwrap_or(&out).join("sle-image");
    let mut cargo = Command::new(env::var_os("CARGO").expect("cargo sets CARGO"));
    cargo.args([
        "rustc",
        "--locked",
        "--profile=image",
        "--package=sle-runtime",
        "--bin=sle-image",
        "--features=image",
    ]);
    cargo.args(["--target", TARGET, "--target-dir"]).arg(&folder);
    cargo.args(["--", "-Clink-args=-nostartfiles -nostdlib -static-pie -Wl,-e,_start_runtime"]);
    cargo.arg("-Clink-args=-Wl,-u,SLE_SETUP,-u,SLE_POLICY,-u,sle_entry,-u,sle_express,-u,sle_errand,-z,norelro");
    // The image must stay baseline x86-64 whatever the frontend is built for: it saves only the
    // vector registers that such code can touch. Tables of jumps are predicted worse than tests.
    cargo.env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-cpu=x86-64\x1f-Ctarget-feature=+crt-static\x1f-Cjump-tables=no");
    cargo.env_remove("RUSTC_WORKSPACE_WRAPPER").env_remove("CLIPPY_ARGS");
    assert!(cargo.status().expect("cargo runs").success(), "the runtime image did not build");
    let image = out.join("runtime.elf");
    std::fs::copy(folder.join(TARGET).join("image/sle-image"), &image).expect("the image can be copied");
    println!("cargo::rustc-env=SLE_IMAGE={}", image.display());
}
