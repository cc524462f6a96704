//! A short text that goes into many lines.

/// Text up to this long is copied as one block, which needs no call.
const BLOCK: usize = 32;

#[derive(Clone, Debug, Default)]
pub(super) struct Snippet {
    /// The text, padded to a block.
    bytes: Vec<u8>,
    length: usize,
}

impl Snippet {
    /// Replaces the text with what `write` appends.
    pub fn set(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        self.bytes.clear();
        write(&mut self.bytes);
        self.length = self.bytes.len();
        if (1..BLOCK).contains(&self.length) {
            self.bytes.resize(BLOCK, 0);
        }
    }

    #[inline(always)]
    pub fn write(&self, out: &mut Vec<u8>) {
        if let Ok(block) = <&[u8; BLOCK]>::try_from(&self.bytes[..]) {
            let end = out.len() + self.length;
            out.extend_from_slice(block);
            out.truncate(end);
        } else if self.length > 0 {
            out.extend_from_slice(&self.bytes);
        }
    }
}
