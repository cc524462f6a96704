//! What the settings take from the process: whether its caller is trusted, and where its files are.

use std::io;
use std::path::{Path, PathBuf};

use rlog_sinks::Error;
use rlog_sinks::internal::environment::{self, Root, program_name, settings_folder};

use super::complaint::{invalid, is_pem};
use super::values::unquoted;

/// Fails if `what`, which the program's caller chose, may not be used.
pub fn trust(what: &str) -> Result<(), Error> {
    if environment::is_trusted() {
        return Ok(());
    }
    let text = format!("this program has rights that its caller lacks, so it ignores {what}");
    Err(io::Error::new(io::ErrorKind::PermissionDenied, text).into())
}

/// The path of the conf file that `variable` names.
pub fn conf_file_in(variable: &str) -> Result<PathBuf, Error> {
    trust(variable)?;
    let unset = format!("{variable} is not set; it should name a conf file");
    let path =
        environment::variable(variable).ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, unset))?;
    Ok(path.to_str().map_or(&*path, |text| unquoted(text).as_ref()).into())
}

/// `/etc/rlog/<exe>.conf`, or its like on this system.
pub fn usual_conf_file() -> Option<PathBuf> {
    Some(settings_folder()?.join("rlog").join(program_name() + ".conf"))
}

/// Where a `log.config` is looked for.
pub fn log_configs() -> Result<Vec<PathBuf>, Error> {
    trust("any log.config in the working directory")?;
    Ok(vec![path(format!("{}.log.config", program_name())), path("log.config")])
}

/// `<exe>.log`.
pub fn log_file_name() -> String {
    program_name() + ".log"
}

/// Where a file was found.
#[derive(Clone, Debug)]
pub struct Found {
    pub path: PathBuf,
    root: Root,
}

impl Found {
    pub fn now(path: PathBuf) -> Self {
        Self { path, root: Root::current() }
    }

    /// Whether the path names another file by now, as after a `chroot`.
    pub fn is_out_of_reach(&self) -> bool {
        self.root.has_changed()
    }
}

/// A path, fixed against the home folder and the working directory of this moment.
pub fn path(text: impl AsRef<Path>) -> PathBuf {
    environment::absolute(&in_home(text.as_ref()))
}

fn in_home(path: &Path) -> PathBuf {
    let home = || std::env::home_dir().filter(|home| home.is_absolute() && environment::is_trusted());
    path.strip_prefix("~").ok().and_then(|rest| Some(home()?.join(rest))).unwrap_or_else(|| path.to_owned())
}

/// [`path`] for text that may have been meant for a shell. What is there under that very name is taken.
pub fn written_path(text: &str) -> Result<PathBuf, Error> {
    let written = in_home(text.as_ref());
    for part in written.ancestors().filter(|part| part.symlink_metadata().is_err()) {
        let name = part.file_name().unwrap_or_default().to_string_lossy();
        if name.contains('$') {
            return Err(invalid("variables in a path are not expanded; write it out, or start it with ~/"));
        }
        if name.starts_with('~') && part.as_os_str() == &*name && (part != written || name == "~") {
            return Err(invalid(format_args!("the home folder {name} is not known; write the path out")));
        }
    }
    Ok(path(written))
}

/// The path of a CA's certificates, a client's certificate or its key.
pub fn pem_file(text: &str) -> Result<PathBuf, Error> {
    if !cfg!(feature = "tls") {
        return Err(invalid("this program was built without rlog's feature `tls`"));
    }
    if is_pem(text) {
        return Err(invalid("use the path of a PEM file, not its contents"));
    }
    written_path(text)
}
