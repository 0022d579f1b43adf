//! Files of `user:password` lines.

use std::path::Path;

use anyhow::{Context, ensure};

use crate::protocol::MAX_CREDENTIALS_LEN;
use crate::text_file;

/// Each user, with a password. There is at least one. Errors never quote the file's contents.
pub fn read_logins(path: &Path) -> anyhow::Result<Vec<(String, String)>> {
    let mut logins = Vec::new();
    for (line, number) in text_file::read(path)?.lines().zip(1..) {
        if line.trim().is_empty() || line.trim_start().starts_with('#') {
            continue;
        }
        let location = || format!("{}, line {number}", path.display());
        let (user, password) = (line.split_once(':'))
            .filter(|(user, password)| !user.is_empty() && !password.is_empty())
            .with_context(|| format!("{}: write user:password", location()))?;
        ensure!(
            !user.contains(char::is_whitespace) && !user.starts_with('"'),
            "{}: write user:password, with no quotes, and no space in or around the user",
            location()
        );
        ensure!(line.len() < MAX_CREDENTIALS_LEN, "{}: the limit is {MAX_CREDENTIALS_LEN} bytes", location());
        if password.trim() != password {
            tracing::warn!("{}: the space around the password is part of it", location());
        }
        logins.push((user.into(), password.into()));
    }
    ensure!(!logins.is_empty(), "{} has no user:password line, so nobody could log in", path.display());
    Ok(logins)
}
