//! Finds the corpus programs and builds them as their directives say.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::directives::{self, Directives, Library};
use crate::support::build::Build;
use crate::support::in_repository;
use crate::support::process::run;

const TOPICS: [&str; 4] = ["locks", "speculation", "translation", "litmus"];
const LEVELS: [(&str, &[&str]); 3] = [("O0", &["-O0"]), ("O2", &["-O2"]), ("O3", &["-O3", "-march=native"])];

/// One variant of one source file at one optimisation level.
#[derive(Clone)]
pub struct Program {
    pub name: String,
    pub directives: Directives,
    source: PathBuf,
    level: &'static [&'static str],
}

impl Program {
    pub fn discover() -> Vec<Self> {
        let mut programs = Vec::new();
        for topic in TOPICS {
            for source in sources_in(&in_repository("corpus").join(topic)) {
                let text = fs::read_to_string(&source).expect("a readable source");
                let variants = directives::parse(&text).unwrap_or_else(|error| panic!("{}: {error}", source.display()));
                let stem = source.file_stem().expect("a file name").display();
                for (variant, directives) in variants {
                    let suffix = variant.map(|name| format!(".{name}")).unwrap_or_default();
                    programs.extend(LEVELS.map(|(level_name, level)| Self {
                        name: format!("{topic}/{stem}{suffix}/{level_name}"),
                        directives: directives.clone(),
                        source: source.clone(),
                        level,
                    }));
                }
            }
        }
        programs
    }

    /// Returns the command line: the executable, then its plug-ins.
    pub fn build(&self) -> Result<Vec<PathBuf>, String> {
        let package_flags = package_flags(&self.directives.packages)?;
        let build_library = |library: &Library| {
            Build::new(format!("corpus/plugins/{}.c", library.name))
                .flags(self.level)
                .flags(["-shared", "-fPIC"])
                .flags(&library.flags)
                .flags(&package_flags)
                .try_compile()
        };

        let mut build = Build::new(&self.source)
            .flags(self.level)
            // A program whose plug-in alone uses a package must not load that package itself.
            .flags(["-Wl,--as-needed"])
            .flags(&self.directives.flags)
            .flags(&package_flags);
        if let Some(compiler) = &self.directives.compiler {
            build = build.compiler(compiler);
        }
        for library in &self.directives.libraries {
            build = build.flags([build_library(library)?.to_string_lossy()]);
        }
        let plugins = self.directives.plugins.iter().map(build_library);
        [build.try_compile()].into_iter().chain(plugins).collect()
    }
}

fn sources_in(directory: &Path) -> Vec<PathBuf> {
    let mut sources: Vec<_> = fs::read_dir(directory)
        .expect("a corpus directory")
        .map(|entry| entry.expect("a directory entry").path())
        .filter(|path| path.extension().is_some_and(|end| end == "c" || end == "cpp"))
        .collect();
    sources.sort();
    sources
}

fn package_flags(packages: &[String]) -> Result<Vec<String>, String> {
    if packages.is_empty() {
        return Ok(Vec::new());
    }
    let outcome = run(Command::new("pkg-config").args(["--cflags", "--libs"]).args(packages));
    if outcome.code() != Some(0) {
        return Err(outcome.to_string());
    }
    Ok(outcome.stdout.split_whitespace().map(str::to_owned).collect())
}
