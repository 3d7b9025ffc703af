//! Compiles one source file, and keeps the result under a name derived from everything that went
//! into it.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::process::run;
use super::{in_repository, scratch_directory};

pub struct Build {
    source: PathBuf,
    compiler: String,
    flags: Vec<String>,
}

impl Build {
    /// A build with GCC at `-O2`, of a source given relative to the repository.
    pub fn new(source: impl AsRef<Path>) -> Self {
        let source = in_repository(source);
        let is_cpp = source.extension().is_some_and(|extension| extension == "cpp");
        Self {
            source,
            compiler: if is_cpp { "g++" } else { "gcc" }.into(),
            flags: vec!["-O2".into(), "-g".into(), "-pthread".into()],
        }
    }

    pub fn compiler(mut self, compiler: &str) -> Self {
        self.compiler = compiler.into();
        self
    }

    /// Later flags override earlier ones.
    pub fn flags(mut self, flags: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.flags.extend(flags.into_iter().map(|flag| flag.as_ref().to_owned()));
        self
    }

    /// Returns the path of the output, or the compiler's complaints.
    pub fn try_compile(&self) -> Result<PathBuf, String> {
        let directory =
            Path::new(env!("CARGO_TARGET_TMPDIR")).join("programs").join(format!("{:016x}", self.fingerprint()));
        let output = directory.join(self.source.file_stem().expect("a file name"));
        if output.exists() {
            return Ok(output);
        }

        // Other tests may be building the same thing, so the output appears in one step and is never replaced.
        let scratch = scratch_directory();
        let unfinished = scratch.path().join("output");
        let outcome = run(Command::new(&self.compiler)
            .arg("-I")
            .arg(in_repository("corpus"))
            .arg(&self.source)
            .args(&self.flags)
            .arg("-o")
            .arg(&unfinished));
        if outcome.code() != Some(0) {
            return Err(outcome.to_string());
        }
        fs::create_dir_all(&directory)
            .and_then(|()| fs::hard_link(&unfinished, &output))
            .or_else(|error| if output.exists() { Ok(()) } else { Err(error) })
            .map_err(|error| format!("cannot create {}: {error}", output.display()))?;
        Ok(output)
    }

    #[track_caller]
    pub fn compile(&self) -> PathBuf {
        self.try_compile().unwrap_or_else(|error| panic!("{error}"))
    }

    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (&self.source, &self.compiler, &self.flags, &*PROCESSOR_FEATURES).hash(&mut hasher);
        hash_with_headers(&self.source, &mut hasher);
        hasher.finish()
    }
}

/// What `-march=native` depends on, in case `target` is carried to another machine.
static PROCESSOR_FEATURES: LazyLock<Option<String>> = LazyLock::new(|| {
    let info = fs::read_to_string("/proc/cpuinfo").ok()?;
    info.lines().find(|line| line.starts_with("flags")).map(str::to_owned)
});

fn hash_with_headers(file: &Path, hasher: &mut impl Hasher) {
    // A missing file is left for the compiler to report.
    let text = fs::read_to_string(file).unwrap_or_default();
    text.hash(hasher);
    let headers = text.lines().filter_map(|line| line.strip_prefix("#include \"")?.split('"').next());
    for header in headers {
        let beside = file.with_file_name(header);
        let path = if beside.exists() { beside } else { in_repository("corpus").join(header) };
        hash_with_headers(&path, hasher);
    }
}
