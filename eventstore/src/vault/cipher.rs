//! XChaCha20-Poly1305. Its nonces are long enough to be drawn at random however often a key is used.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chacha20poly1305::aead::{Aead, Generate, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};

use crate::{Error, Result};

pub(crate) type KeyBytes = [u8; 32];

pub(super) type Salt = [u8; 24];

pub(crate) struct Key(XChaCha20Poly1305);

/// From the operating system.
fn random<T: Generate>() -> Result<T> {
    T::try_generate()
        .map_err(|error| Error::Storage(format!("the system gives no random bytes to encrypt with: {error}")))
}

pub(super) fn new_key() -> Result<KeyBytes> {
    random()
}

pub(super) fn new_salt() -> Result<Salt> {
    random()
}

/// What a ciphertext is bound to: its purpose, and whose it is. As JSON, no two lists look alike.
fn associated(context: &[&str]) -> String {
    serde_json::json!(context).to_string()
}

impl Key {
    pub(crate) fn new(bytes: &KeyBytes) -> Self {
        Self(XChaCha20Poly1305::new(bytes.into()))
    }

    /// A key that nobody can make without all of these: the XOR of their key streams, with `salt` for the nonce.
    pub(super) fn joint(keys: &[&Self], salt: &Salt) -> Result<Self> {
        let mut joint = KeyBytes::default();
        for key in keys {
            let mixed = key.0.encrypt(salt.into(), &joint[..]).ok();
            joint = *mixed
                .as_deref()
                .and_then(<[u8]>::first_chunk)
                .ok_or_else(|| Error::Storage("no key could be derived".to_owned()))?;
        }
        Ok(Self::new(&joint))
    }

    /// The nonce, the ciphertext and the tag, in Base64.
    pub(crate) fn seal(&self, context: &[&str], clear: &[u8]) -> Result<String> {
        let nonce: XNonce = random()?;
        let sealed = self.0.encrypt(&nonce, Payload { msg: clear, aad: associated(context).as_bytes() });
        let sealed =
            sealed.map_err(|_| Error::InvalidInput("a personal value is too large to encrypt".to_owned()))?;
        Ok(STANDARD.encode([&nonce[..], &sealed].concat()))
    }

    /// `None` if it was changed, or sealed with another key or in another context.
    pub(crate) fn open(&self, context: &[&str], sealed: &str) -> Option<Vec<u8>> {
        let bytes = STANDARD.decode(sealed).ok()?;
        let (nonce, sealed) = bytes.split_first_chunk::<24>()?;
        self.0.decrypt(nonce.into(), Payload { msg: sealed, aad: associated(context).as_bytes() }).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_joint_key_needs_every_key_and_the_salt() {
        let ([a, b, c], [salt, other]) =
            ([(); 3].map(|()| Key::new(&new_key().unwrap())), [(); 2].map(|()| new_salt().unwrap()));
        let sealed = Key::joint(&[&a, &b], &salt).unwrap().seal(&[], b"Ann").unwrap();
        let opens = |keys: &[&Key], salt| Key::joint(keys, salt).unwrap().open(&[], &sealed).is_some();
        assert!(opens(&[&a, &b], &salt));
        assert!(
            !opens(&[&a], &salt)
                && !opens(&[&b], &salt)
                && !opens(&[&a, &c], &salt)
                && !opens(&[&a, &b], &other)
        );
    }

    #[test]
    fn only_the_same_key_context_and_bytes_open() {
        let [key, other] = [(); 2].map(|()| Key::new(&new_key().unwrap()));
        let sealed = key.seal(&["value", "a"], b"Ann").unwrap();
        assert_ne!(sealed, key.seal(&["value", "a"], b"Ann").unwrap());
        assert_eq!(key.open(&["value", "a"], &sealed).unwrap(), b"Ann");
        assert_eq!(
            [
                other.open(&["value", "a"], &sealed),
                key.open(&["value", "b"], &sealed),
                key.open(&["valuea"], &sealed)
            ],
            [None, None, None]
        );
        let bytes = STANDARD.decode(&sealed).unwrap();
        for index in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[index] ^= 1;
            assert_eq!(
                [&changed[..], &bytes[..index]]
                    .map(|bytes| key.open(&["value", "a"], &STANDARD.encode(bytes))),
                [None, None]
            );
        }
    }
}
