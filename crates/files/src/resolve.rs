//! Finding and reading the files that a document names, within the folders that it may use.

use std::cell::RefCell;
use std::fs;
use std::path::{Path, PathBuf};

use minview_schema::{External, Module};

use crate::catalog::{self, path_of};

pub(crate) struct Resolver {
    /// They grow by the folder of each file that the catalog gives.
    folders: RefCell<Vec<PathBuf>>,
    /// Every path that was looked at, whether it was there or not.
    pub(crate) tried: RefCell<Vec<PathBuf>>,
}

impl Resolver {
    pub(crate) fn new(folders: impl IntoIterator<Item = PathBuf>) -> Self {
        let resolver = Self {
            folders: RefCell::default(),
            tried: RefCell::default(),
        };
        folders
            .into_iter()
            .for_each(|folder| resolver.allow(&folder));
        resolver
    }

    pub(crate) fn load(&self, file: &External) -> Result<Module, String> {
        let folder = folder_of(Path::new(&file.base));
        let named = path_of(&file.system, folder);
        let problem = match named.as_deref().map(|path| self.read_within(path)) {
            Some(Ok(module)) => return Ok(module),
            Some(Err(problem)) => problem,
            None => "it is no local file and not in the XML catalog, and nothing is fetched".into(),
        };
        if let Some(path) = catalog::look_up(file.public.as_deref(), &file.system) {
            return self.read_trusted(&path);
        }
        // People save a DTD beside a document that names it by its URL.
        let beside = folder.join(file.system.rsplit(['/', '\\']).next().unwrap_or_default());
        self.read_within(&beside).map_err(|_| problem)
    }

    /// Reads a file that the user or the catalog has named, and allows those beside it.
    pub(crate) fn read_trusted(&self, path: &Path) -> Result<Module, String> {
        let real = fs::canonicalize(path).map_err(|error| unreadable(path, error))?;
        self.allow(folder_of(path));
        self.allow(folder_of(&real));
        read(path)
    }

    pub(crate) fn allow(&self, folder: &Path) {
        self.folders.borrow_mut().extend(fs::canonicalize(folder));
    }

    fn read_within(&self, path: &Path) -> Result<Module, String> {
        self.tried.borrow_mut().push(path.into());
        let real = fs::canonicalize(path).map_err(|error| unreadable(path, error))?;
        // A home folder has its secrets in hidden files. A Kubernetes volume has its files in
        // `..data`.
        let is_hidden = |part: &std::ffi::OsStr| {
            part.to_str()
                .is_none_or(|part| part.starts_with('.') && !part.starts_with(".."))
        };
        let holds = |folder: &PathBuf| {
            real.strip_prefix(folder)
                .is_ok_and(|below| !below.iter().any(is_hidden))
        };
        if !self.folders.borrow().iter().any(holds) {
            return Err(format!(
                "{} is hidden or outside the document's folder; allow its folder with --allow-dir",
                real.display()
            ));
        }
        read(path)
    }
}

pub(crate) fn folder_of(file: &Path) -> &Path {
    file.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

fn read(path: &Path) -> Result<Module, String> {
    // Opening a pipe would wait for its writer.
    if !path.is_file() {
        return Err(format!("{} is not a file", path.display()));
    }
    let bytes = fs::read(path).map_err(|error| unreadable(path, error))?;
    let text = minview_xml::decode_text(&bytes, None).map_err(|error| unreadable(path, error))?;
    Ok(Module {
        text,
        location: path.display().to_string(),
    })
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> String {
    format!("cannot read {}: {cause}", path.display())
}
