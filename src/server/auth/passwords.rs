//! The password file.

use std::path::Path;

use ring::digest::{self, Digest, SHA256};
use subtle::{Choice, ConstantTimeEq};

use crate::secret_files::read_logins;

/// Stores only digests, so that comparison time does not depend on password length.
pub struct Passwords(Vec<Digest>);

fn digest(user: &[u8], password: &[u8]) -> Digest {
    digest::digest(&SHA256, &[&user.len().to_le_bytes(), user, password].concat())
}

impl Passwords {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        // memcached's SASL password files write users as `user@hostname`.
        let realm = format!("@{}", nix::unistd::gethostname().unwrap_or_default().display());
        let mut digests = Vec::new();
        for (user, password) in read_logins(path)? {
            let names = [Some(&*user), user.strip_suffix(&realm)].into_iter().flatten();
            digests.extend(names.map(|name| digest(name.as_bytes(), password.as_bytes())));
        }
        Ok(Self(digests))
    }

    pub fn verify(&self, user: &[u8], password: &[u8]) -> bool {
        let given = digest(user, password);
        self.0
            .iter()
            .fold(Choice::from(0), |found, known| found | known.as_ref().ct_eq(given.as_ref()))
            .into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: impl AsRef<[u8]>) -> Result<Passwords, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Passwords::read(file.path()).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_file_means_the_same_however_it_was_saved() {
        let text = "\u{feff}# users\r\n\r\nann:a b:c\r\nbob:sésame";
        for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_be_bytes).collect()] {
            let passwords = read(bytes).unwrap();
            let verify =
                |(user, password): (&str, &str)| passwords.verify(user.as_bytes(), password.as_bytes());
            assert_eq!([("ann", "a b:c"), ("bob", "sésame")].map(verify), [true; 2]);
            assert_eq!(
                [("ann", "sésame"), ("anna", " b:c"), ("bob", "sésam"), ("", "")].map(verify),
                [false; 4]
            );
        }
    }

    #[test]
    fn an_error_gives_the_line_number_and_never_quotes_the_line() {
        for line in ["ann;secret", ":secret", "secret:", "ann : secret", "\"ann\":\"secret\""] {
            let message = read(format!("bob:x\n{line}\n")).err().unwrap();
            assert!(message.contains("line 2") && !message.contains("secret"), "{message}");
        }
        assert!(read("\n").err().unwrap().contains("nobody"));
    }
}
