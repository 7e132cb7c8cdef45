//! Lists a remote library: by S3's pages, by WebDAV, or by a web server's own pages of folders.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tributary_wire::MAX_PATH_BYTES;

use super::address::{Service, Site};
use super::{Remote, index_page, wait};
use crate::library::root::FileVersion;
use crate::library::source::is_outage;
use crate::library::walk::{Files, MAX_ENTRIES, Warnings};

/// Ends a loop of links on the server.
const MAX_DEPTH: usize = 32;
/// Files that are asked for their sizes at once.
const HEADS_AT_ONCE: usize = 8;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_');

/// One folder of a web server.
#[derive(Default)]
struct Folder {
    files: Vec<(Path, FileVersion)>,
    folders: Vec<Path>,
}

impl Remote {
    /// Asks for the start of the listing, which shows whether the address and keys are right.
    pub(super) fn try_listing(&self) -> io::Result<()> {
        let prefix = &self.address.prefix;
        match &self.address.service {
            Service::S3 { .. } => wait(self.store.list(Some(prefix)).try_next()).map(drop),
            Service::Web(site) => self.top_folder(site, &mut Warnings::default()).map(drop),
        }
    }

    pub(in crate::library) fn list(&self, warnings: &mut Warnings) -> io::Result<Files> {
        let mut files = Files::new();
        let is_whole = match &self.address.service {
            Service::S3 { .. } => self.list_bucket(&mut files)?,
            Service::Web(site) => self.list_site(site, &mut files, warnings)?,
        };
        if !is_whole {
            warnings.warn_of_size();
        }
        Ok(files)
    }

    fn list_bucket(&self, files: &mut Files) -> io::Result<bool> {
        let mut objects = self.store.list(Some(&self.address.prefix));
        wait(async {
            for _ in 0..=MAX_ENTRIES {
                let Some(object) = objects.try_next().await? else { return Ok(true) };
                files.extend(self.path_of(&object.location).map(|path| (path, stamp(&object))));
            }
            Ok(false)
        })
    }

    fn list_site(
        &self,
        site: &Site,
        files: &mut Files,
        warnings: &mut Warnings,
    ) -> io::Result<bool> {
        let (mut folder, mut unread, mut seen) = (self.top_folder(site, warnings)?, Vec::new(), 0);
        loop {
            seen += folder.files.len() + folder.folders.len();
            files.extend(folder.files.iter().filter_map(|(at, it)| Some((self.path_of(at)?, *it))));
            let is_shown =
                |at: &Path| self.path_of(at).is_some_and(|it| it.split('/').count() < MAX_DEPTH);
            unread.extend(folder.folders.into_iter().filter(is_shown));
            let Some(next) = unread.pop().filter(|_| seen <= MAX_ENTRIES) else {
                return Ok(seen <= MAX_ENTRIES);
            };
            let read = match self.has_no_webdav.load(Relaxed) {
                true => self.read_index_page(site, &next, warnings),
                false => self.read_webdav(&next),
            };
            folder = skip_refused(read, &next, warnings)?.unwrap_or_default();
        }
    }

    fn top_folder(&self, site: &Site, warnings: &mut Warnings) -> io::Result<Folder> {
        let prefix = &self.address.prefix;
        if !self.has_no_webdav.load(Relaxed)
            && let Ok(folder) = self.read_webdav(prefix)
        {
            return Ok(folder);
        }
        let read = self.read_index_page(site, prefix, warnings);
        self.has_no_webdav.store(read.is_ok(), Relaxed);
        read
    }

    fn read_webdav(&self, at: &Path) -> io::Result<Folder> {
        let listed = wait(self.store.list_with_delimiter(Some(at)))?;
        let files = listed.objects.iter().map(|it| (it.location.clone(), stamp(it))).collect();
        let is_below = |folder: &Path| folder != at && folder.prefix_matches(at);
        Ok(Folder { files, folders: listed.common_prefixes.into_iter().filter(is_below).collect() })
    }

    fn read_index_page(
        &self,
        site: &Site,
        at: &Path,
        warnings: &mut Warnings,
    ) -> io::Result<Folder> {
        let inside = if at.as_ref().is_empty() { String::new() } else { format!("{at}/") };
        let url =
            format!("{}/{}{}", site.origin, utf8_percent_encode(&inside, ESCAPED), site.query);
        let page = self.client.page(&url)?;
        let (mut folder, mut unknown) = (Folder::default(), Vec::new());
        for entry in index_page::entries(&String::from_utf8_lossy(&page), at.as_ref()) {
            let path = Path::parse(format!("{inside}{}", entry.name)).ok();
            let Some(path) = path.filter(|path| self.path_of(path).is_some()) else { continue };
            match entry.version {
                _ if entry.is_folder => folder.folders.push(path),
                Some((bytes, date)) => {
                    folder.files.push((path, FileVersion::remote(bytes, 0, &date)))
                }
                None => unknown.push(path),
            }
        }
        for paths in unknown.chunks(HEADS_AT_ONCE) {
            for (path, head) in paths.iter().zip(self.heads(paths)?) {
                let head = skip_refused(head, path, warnings)?;
                folder.files.extend(head.map(|head| (path.clone(), stamp(&head))));
            }
        }
        Ok(folder)
    }

    fn heads(&self, paths: &[Path]) -> io::Result<Vec<io::Result<ObjectMeta>>> {
        thread::scope(|scope| {
            let ask = |path| {
                thread::Builder::new().spawn_scoped(scope, move || wait(self.store.head(path)))
            };
            let asked = paths.iter().map(ask).collect::<io::Result<Vec<_>>>()?;
            Ok(asked
                .into_iter()
                .map(|it| it.join().unwrap_or(Err(ErrorKind::Other.into())))
                .collect())
        })
    }

    /// An object's path in the library, unless it is outside it or hidden.
    fn path_of(&self, location: &Path) -> Option<String> {
        let path = match self.address.prefix.as_ref() {
            "" => location.as_ref(),
            prefix => location.as_ref().strip_prefix(prefix)?.strip_prefix('/')?,
        };
        let is_shown = path.split('/').all(|name| !name.is_empty() && !name.starts_with('.'));
        (is_shown && path.len() <= MAX_PATH_BYTES).then(|| path.into())
    }
}

/// One file or folder that the server refuses is left out, but an outage fails the listing.
fn skip_refused<T>(
    read: io::Result<T>,
    path: &Path,
    warnings: &mut Warnings,
) -> io::Result<Option<T>> {
    match read {
        Err(cause) if !is_outage(&cause) => {
            warnings.warn(format_args!("skipping {:?}: {cause}", path.as_ref()));
            Ok(None)
        }
        read => read.map(Some),
    }
}

pub(super) fn stamp(object: &ObjectMeta) -> FileVersion {
    let modified = object.last_modified.timestamp().max(0) as u64;
    FileVersion::remote(object.size, modified, object.e_tag.as_deref().unwrap_or_default())
}
