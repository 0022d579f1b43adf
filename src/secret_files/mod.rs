//! Reads passwords, certificates and keys, for the server and for its clients. No error quotes a file.

mod logins;
pub mod p521;
mod pem;

pub use logins::read_logins;
pub use pem::{certificates, private_key};
