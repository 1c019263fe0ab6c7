use std::ffi::{CStr, CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::{fmt, ptr};

use mcas_sys::*;

use crate::error::{Error, Result, check};
use crate::ffi;

/// Who a client is, and how it checks its server. Files are read when it connects; certificates and
/// keys are PEM.
///
/// ```no_run
/// use mcas::{ClientOptions, Credentials};
///
/// let credentials = Credentials::new().token_file("token").ca_file("ca.pem");
/// let client = ClientOptions::new().credentials(credentials).connect("127.0.0.1:11911")?;
/// # Ok::<(), mcas::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Credentials {
    token: String,
    token_file: PathBuf,
    ca_file: PathBuf,
    cert_file: PathBuf,
    key_file: PathBuf,
    server_name: String,
    tls: bool,
}

/// Credentials in the library's form, with the texts that they point to.
pub(crate) struct Encoded {
    pub(crate) raw: mcas_credentials_t,
    _texts: [CString; 6],
}

impl Credentials {
    /// Returns empty credentials: no identity and no TLS.
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns those that a client takes if it is given none, to keep or to alter.
    pub fn from_environment() -> Result<Self> {
        ffi::load()?;
        let mut raw = ptr::null_mut();
        // SAFETY: the call allocates them and their texts as one block, which is freed last.
        unsafe {
            check(mcas_credentials_from_environment(&mut raw))?;
            let (_block, raw) = (ffi::Block(raw.cast()), &*raw);
            let path = |text| PathBuf::from(OsStr::from_bytes(CStr::from_ptr(text).to_bytes()));
            Ok(Self {
                token: ffi::text(raw.token),
                token_file: path(raw.token_file),
                ca_file: path(raw.ca_file),
                cert_file: path(raw.cert_file),
                key_file: path(raw.key_file),
                server_name: ffi::text(raw.server_name),
                tls: raw.tls != 0,
            })
        }
    }

    /// Proves an identity. Without TLS the token crosses the network in the clear.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = token.into();
        self
    }

    /// Takes the token from a file, unless [`token`](Self::token) gives one.
    pub fn token_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.token_file = path.into();
        self
    }

    /// Turns TLS on, and trusts the authorities in this file instead of the system's.
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.ca_file = path.into();
        self
    }

    /// Turns TLS on, and shows this client certificate.
    pub fn cert_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.cert_file = path.into();
        self
    }

    /// Gives the client certificate's key, if that is in a file of its own.
    pub fn key_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.key_file = path.into();
        self
    }

    /// Turns TLS on, and expects this name in the server's certificate instead of its host.
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = name.into();
        self
    }

    /// Asks for TLS even if nothing else does.
    pub fn tls(self, tls: bool) -> Self {
        Self { tls, ..self }
    }

    pub(crate) fn encode(&self) -> Result<Encoded> {
        let texts = [
            terminated("token", &self.token)?,
            terminated("token_file", &self.token_file)?,
            terminated("ca_file", &self.ca_file)?,
            terminated("cert_file", &self.cert_file)?,
            terminated("key_file", &self.key_file)?,
            terminated("server_name", &self.server_name)?,
        ];
        let mut raw = mcas_credentials_t::default();
        [
            raw.token,
            raw.token_file,
            raw.ca_file,
            raw.cert_file,
            raw.key_file,
            raw.server_name,
        ] = texts.each_ref().map(|text| text.as_ptr());
        raw.tls = self.tls.into();
        Ok(Encoded { raw, _texts: texts })
    }
}

/// Unlike [`ffi::c_text`], its error does not quote the text.
fn terminated(name: &str, text: impl AsRef<OsStr>) -> Result<CString> {
    CString::new(text.as_ref().as_bytes())
        .map_err(|_| Error::invalid(&format!("{name} cannot contain a NUL")))
}

/// Leaves out the token, and its file, in whose place it is easily given by mistake.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("ca_file", &self.ca_file)
            .field("cert_file", &self.cert_file)
            .field("key_file", &self.key_file)
            .field("server_name", &self.server_name)
            .field("tls", &self.tls)
            .finish_non_exhaustive()
    }
}
