//! Reads protocol buffers by field number, so that tests do not share the writers' definitions.

use prost::encoding::decode_varint;

#[derive(Clone, Copy)]
pub struct Message<'a>(pub &'a [u8]);

enum Field<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

impl<'a> Message<'a> {
    fn fields(mut self, wanted: u64) -> Vec<Field<'a>> {
        let mut fields = Vec::new();
        while !self.0.is_empty() {
            let key = decode_varint(&mut self.0).unwrap();
            let value = decode_varint(&mut self.0).unwrap();
            let field = match key & 7 {
                0 => Field::Number(value),
                2 => Field::Bytes(self.0.split_off(..value as usize).unwrap()),
                other => panic!("unexpected wire type {other}"),
            };
            fields.extend((key >> 3 == wanted).then_some(field));
        }
        fields
    }

    /// A field of integers, packed or not.
    pub fn numbers(self, field: u64) -> Vec<u64> {
        let mut numbers = Vec::new();
        for field in self.fields(field) {
            match field {
                Field::Number(number) => numbers.push(number),
                Field::Bytes(mut packed) => numbers.extend(std::iter::from_fn(|| decode_varint(&mut packed).ok())),
            }
        }
        numbers
    }

    pub fn number(self, field: u64) -> u64 {
        self.numbers(field)[0]
    }

    pub fn messages(self, field: u64) -> Vec<Self> {
        let message = |field| match field {
            Field::Bytes(bytes) => Message(bytes),
            Field::Number(number) => panic!("expected a message, not {number}"),
        };
        self.fields(field).into_iter().map(message).collect()
    }

    pub fn texts(self, field: u64) -> Vec<&'a str> {
        self.messages(field).iter().map(|text| str::from_utf8(text.0).unwrap()).collect()
    }
}
