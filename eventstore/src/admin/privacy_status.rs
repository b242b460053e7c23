//! What a status says about keys, and about erased data that is still stored.

use super::{Admin, Finding, blank_erased};
use crate::Result;
use crate::db::keys::{self, KeyCounts};
use crate::db::{Conn, schemas};
use crate::normalize::wrapping::{PlainVersion, Wrapping};
use crate::text::shorten;

fn warning(code: &'static str, message: String) -> Finding {
    Finding { is_problem: false, ..Finding::problem(code, message) }
}

impl Admin {
    pub(crate) async fn privacy_findings(&self, conn: &mut Conn) -> Result<Vec<Finding>> {
        let counts = match self.core.key_counts.get() {
            Some(counts) => counts,
            None => self.core.key_counts.keep(keys::count(conn, blank_erased::mark()).await?),
        };
        let (KeyCounts { wrapped, unwrapped, unmarked_erasures, .. }, mut findings) = (counts, Vec::new());
        let has_master_key = !self.core.master_keys.is_empty();
        if unwrapped > 0 && (has_master_key || wrapped > 0) {
            findings.push(warning("unwrapped_keys", format!(
                "{unwrapped} key(s) of personal data are stored without a master key, so the database alone reveals their values; \
                 give every process `master_keys`, and then run the mounted command `rewrap-keys`"
            )));
        }
        // The command on its own never has one.
        if wrapped > 0 && !has_master_key && self.linked.is_some() {
            findings.push(warning("no_master_key", format!(
                "{wrapped} key(s) of personal data are under a master key, and this program has none, so it cannot read \
                 or store those subjects' values; give it `master_keys`"
            )));
        }
        if unmarked_erasures > 0 {
            let versions = self.plain_versions(conn).await?;
            findings.extend((!versions.is_empty()).then(|| warning("erased_text_stored", format!(
                "{unmarked_erasures} erased subject(s) may still have data stored in the clear, since an upcaster makes the `Personal` \
                 values of {}; they read as erased, and the mounted command `blank --erased` removes the text",
                shorten(&versions.join(" and "), 400)
            ))));
        }
        Ok(findings)
    }

    /// The versions that may be stored with plain fields where the program now has a `Personal`.
    async fn plain_versions(&self, conn: &mut Conn) -> Result<Vec<String>> {
        let linked = &Wrapping::linked().plain_versions;
        let recorded = if linked.is_empty() { Vec::new() } else { schemas::schemas(conn).await? };
        let is_cleared = |plain: &PlainVersion| {
            let is_its_own = |row: &&schemas::SchemaRow| {
                row.kind == plain.family.current.kind().as_str()
                    && row.version == plain.version
                    && plain.family.names.contains(row.name.as_str())
            };
            let shapes = Vec::from_iter(recorded.iter().filter(is_its_own));
            !shapes.is_empty()
                && shapes.iter().all(|row| plain.is_cleared_by(self.core.normalizer.registry, &row.shape.0))
        };
        let describe =
            |plain: &PlainVersion| format!("`{}` version {}", plain.family.current.name, plain.version);
        Ok(linked.iter().filter(|plain| !is_cleared(plain)).map(describe).collect())
    }
}
