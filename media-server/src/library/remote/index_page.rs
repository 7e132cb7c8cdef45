//! Reads the page that a web server makes of a folder: its links, or nginx's JSON.

use percent_encoding::percent_decode_str;
use serde::Deserialize;
use url::Url;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    pub(super) name: String,
    pub(super) is_folder: bool,
    /// Its size, and its date as the server writes it, where the page gives them exactly.
    pub(super) version: Option<(u64, String)>,
}

#[derive(Deserialize)]
struct JsonEntry {
    name: String,
    r#type: String,
    mtime: String,
    size: Option<u64>,
}

/// What lies directly in the folder whose page this is. It has two URLs if it was redirected.
pub(super) fn entries(page: &str, folder: &[Url]) -> Vec<Entry> {
    let mut entries: Vec<_> = match serde_json::from_str::<Vec<JsonEntry>>(page) {
        Ok(listed) => {
            let entry = |it: JsonEntry| Entry {
                name: it.name,
                is_folder: it.r#type == "directory",
                version: it.size.map(|bytes| (bytes, it.mtime)),
            };
            listed.into_iter().map(entry).collect()
        }
        Err(_) => {
            links(page).filter_map(|link| folder.iter().find_map(|url| child(link, url))).collect()
        }
    };
    entries.retain(|it| !matches!(&*it.name, "" | "." | "..") && !it.name.contains('/'));
    entries.sort();
    entries.dedup();
    entries
}

/// The targets of a page's anchors.
fn links(page: &str) -> impl Iterator<Item = &str> {
    page.split('<').filter_map(|tag| {
        let lower = tag.to_ascii_lowercase();
        lower.strip_prefix('a').filter(|rest| rest.starts_with(char::is_whitespace))?;
        let value = &tag[lower.find("href=")? + "href=".len()..];
        match value.chars().next()? {
            quote @ ('"' | '\'') => value[1..].split(quote).next(),
            _ => value.split([' ', '>']).next(),
        }
    })
}

fn child(link: &str, folder: &Url) -> Option<Entry> {
    let link = link.replace("&#39;", "'").replace("&#x27;", "'").replace("&amp;", "&");
    // Some servers leave a colon in a name as it is.
    let is_name = link.contains(':')
        && !link.contains("//")
        && !link.starts_with(['/', '?', '#'])
        && !["mailto:", "javascript:"].iter().any(|it| link.starts_with(it));
    let target = folder.join(&if is_name { format!("./{link}") } else { link }).ok()?;
    // Behind a proxy, a server may not know the scheme and port by which it is reached.
    let [path, above] =
        [&target, folder].map(|url| percent_decode_str(url.path()).decode_utf8().ok());
    let (path, above) = path.zip(above).filter(|_| target.host() == folder.host())?;
    let relative = path.strip_prefix(above.trim_end_matches('/'))?.strip_prefix('/')?;
    let name = relative.strip_suffix('/');
    Some(Entry { name: name.unwrap_or(relative).into(), is_folder: name.is_some(), version: None })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_links_to_a_folders_own_children_count() {
        let page = r##"<link href="style.css"><a href="../">..</a> <a href="?C=N;O=D">Name</a>
            <a href="a%20%26%20b.mp4">a &amp; b..</a> <A class=x HREF='./é&amp;.ts'>
            <a href=/films/old/> <a href="/other/x"> <a href="https://a.example/x"> <a href="#top">
            <a href="https://B.example/films/full.mp4"> <a href="//b.example/films/short/"> <a href="a:b">
            <a href="//É.Example/films/x"> <a href="%2e%2e/"> <a href="x%2Fy"> <a href="old/deeper.mp4"> <a href="old/"> <a href="##;
        let found: Vec<_> = entries(page, &["http://b.example/films/?key".parse().unwrap()])
            .into_iter()
            .map(|it| (it.name, it.is_folder))
            .collect();
        assert_eq!(
            found,
            [
                ("a & b.mp4".into(), false),
                ("a:b".into(), false),
                ("full.mp4".into(), false),
                ("old".into(), true),
                ("short".into(), true),
                ("é&.ts".into(), false)
            ]
        );
    }
}
