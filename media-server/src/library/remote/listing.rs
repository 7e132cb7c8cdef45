//! Lists a remote library: by S3's pages, by WebDAV, or by a web server's own pages of folders.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tributary_daemon::io_errors::is_passing;
use tributary_wire::MAX_PATH_BYTES;

use super::address::{Service, Site};
use super::client::SingleTry;
use super::{Remote, index_page, lock, wait};
use crate::library::listing::{Listing, MAX_ENTRIES};
use crate::library::root::FileVersion;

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
    /// Files whose size and date have to be asked for.
    unknown: Vec<Path>,
}

impl Remote {
    /// Asks for the start of the listing, which shows whether the address and keys are right.
    pub(in crate::library) fn try_listing(&self) -> io::Result<()> {
        let prefix = &self.address.prefix;
        match &self.address.service {
            Service::S3 { .. } => wait(self.store.list(Some(prefix)).try_next()).map(drop),
            Service::Web(site) => self.top_folder(site).map(drop),
        }
    }

    pub(in crate::library) fn list(&self, listing: &mut Listing) -> io::Result<()> {
        let is_whole = match &self.address.service {
            Service::S3 { .. } => self.list_bucket(listing)?,
            Service::Web(site) => self.list_site(site, listing)?,
        };
        if !is_whole {
            listing.warnings.warn_of_size();
        }
        self.versions.restate(&mut listing.files, &listing.unread);
        lock(&self.unread).clone_from(&listing.unread);
        Ok(())
    }

    fn list_bucket(&self, listing: &mut Listing) -> io::Result<bool> {
        let mut objects = self.store.list(Some(&self.address.prefix));
        wait(async {
            for _ in 0..=MAX_ENTRIES {
                let Some(object) = objects.try_next().await? else { return Ok(true) };
                self.add(listing, &object.location, stamp(&object));
            }
            Ok(false)
        })
    }

    fn list_site(&self, site: &Site, listing: &mut Listing) -> io::Result<bool> {
        let (mut folder, mut waiting, mut seen) = (self.top_folder(site)?, Vec::new(), 0);
        loop {
            seen += folder.files.len() + folder.folders.len() + folder.unknown.len();
            folder.files.iter().for_each(|(at, stamp)| self.add(listing, at, *stamp));
            folder
                .unknown
                .retain(|at| self.path_of(at).is_some_and(|it| listing.admits(&it, false)));
            self.ask_about(&folder.unknown, listing)?;
            let is_shown = |at: &Path| {
                self.path_of(at).is_some_and(|it| {
                    it.split('/').count() < MAX_DEPTH && listing.admits(&it, true)
                })
            };
            waiting.extend(folder.folders.into_iter().filter(is_shown));
            let Some(next) = waiting.pop().filter(|_| seen <= MAX_ENTRIES) else {
                return Ok(seen <= MAX_ENTRIES);
            };
            let read = match self.has_no_webdav.load(Relaxed) {
                true => self.read_index_page(site, &next),
                false => self.read_webdav(&next),
            };
            folder = read.or_else(|cause| {
                let path = self.path_of(&next).unwrap_or_default() + "/";
                self.skip(listing, path, cause).map(|()| Folder::default())
            })?;
        }
    }

    fn top_folder(&self, site: &Site) -> io::Result<Folder> {
        let prefix = &self.address.prefix;
        if !self.has_no_webdav.load(Relaxed)
            && let Ok(folder) = self.read_webdav(prefix)
        {
            return Ok(folder);
        }
        let read = self.read_index_page(site, prefix);
        self.has_no_webdav.store(read.is_ok(), Relaxed);
        read
    }

    fn read_webdav(&self, at: &Path) -> io::Result<Folder> {
        let listed = wait(self.store.list_with_delimiter(Some(at)))?;
        let files = listed.objects.iter().map(|it| (it.location.clone(), stamp(it))).collect();
        let is_below = |folder: &Path| folder != at && folder.prefix_matches(at);
        let folders = listed.common_prefixes.into_iter().filter(is_below).collect();
        Ok(Folder { files, folders, unknown: Vec::new() })
    }

    fn read_index_page(&self, site: &Site, at: &Path) -> io::Result<Folder> {
        let inside = if at.as_ref().is_empty() { String::new() } else { format!("{at}/") };
        let url =
            format!("{}/{}{}", site.origin, utf8_percent_encode(&inside, ESCAPED), site.query);
        let (page, answered_by) = self.client.page(&url)?;
        let urls: Vec<_> = answered_by.into_iter().chain(url.parse()).collect();
        let mut folder = Folder::default();
        for entry in index_page::entries(&String::from_utf8_lossy(&page), &urls) {
            let path = Path::parse(format!("{inside}{}", entry.name)).ok();
            let Some(path) = path.filter(|path| self.path_of(path).is_some()) else { continue };
            match entry.version {
                _ if entry.is_folder => folder.folders.push(path),
                Some((bytes, date)) => {
                    folder.files.push((path, FileVersion::remote(bytes, 0, &date)))
                }
                None => folder.unknown.push(path),
            }
        }
        Ok(folder)
    }

    fn ask_about(&self, files: &[Path], listing: &mut Listing) -> io::Result<()> {
        for files in files.chunks(HEADS_AT_ONCE) {
            for (at, head) in files.iter().zip(self.heads(files)?) {
                match head {
                    Ok(head) => self.add(listing, at, stamp(&head)),
                    Err(cause) => {
                        self.skip(listing, self.path_of(at).unwrap_or_default(), cause)?
                    }
                }
            }
        }
        Ok(())
    }

    fn add(&self, listing: &mut Listing, at: &Path, stamp: FileVersion) {
        self.path_of(at).into_iter().for_each(|path| listing.add(path, stamp));
    }

    /// One file or folder that fails is left out, but an outage fails the listing.
    fn skip(&self, listing: &mut Listing, path: String, cause: io::Error) -> io::Result<()> {
        let is_new = !lock(&self.unread).contains(&path);
        if is_passing(&cause) && is_new {
            self.try_listing()?;
        }
        listing.skip(path, &cause);
        Ok(())
    }

    fn head(&self, at: &Path) -> io::Result<ObjectMeta> {
        let mut options = GetOptions { head: true, ..GetOptions::default() };
        if self.path_of(at).is_some_and(|path| lock(&self.unread).contains(&path)) {
            options.extensions.insert(SingleTry);
        }
        Ok(wait(self.store.get_opts(at, options))?.meta)
    }

    fn heads(&self, paths: &[Path]) -> io::Result<Vec<io::Result<ObjectMeta>>> {
        thread::scope(|scope| {
            let ask = |path| thread::Builder::new().spawn_scoped(scope, move || self.head(path));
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

fn stamp(object: &ObjectMeta) -> FileVersion {
    let modified = object.last_modified.timestamp().max(0) as u64;
    FileVersion::remote(object.size, modified, object.e_tag.as_deref().unwrap_or_default())
}
