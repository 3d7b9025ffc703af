//! The part of Perfetto's `perfetto_trace.proto` that we write. Its signed integers are unsigned
//! here: none is negative, and then the encoding is the same. A field whose zero means something
//! is optional, so that it is written.

use prost::Message;

#[derive(Clone, PartialEq, Message)]
pub struct Trace {
    #[prost(message, repeated, tag = 1)]
    pub packets: Vec<TracePacket>,
}

#[derive(Clone, PartialEq, Message)]
pub struct TracePacket {
    #[prost(uint64, optional, tag = 8)]
    pub timestamp: Option<u64>,
    #[prost(uint32, tag = 10)]
    pub trusted_packet_sequence_id: u32,
    #[prost(message, optional, tag = 11)]
    pub track_event: Option<TrackEvent>,
    #[prost(message, optional, tag = 60)]
    pub track_descriptor: Option<TrackDescriptor>,
}

#[derive(Clone, PartialEq, Message)]
pub struct TrackDescriptor {
    #[prost(uint64, tag = 1)]
    pub uuid: u64,
    #[prost(string, tag = 2)]
    pub name: String,
    #[prost(message, optional, tag = 3)]
    pub process: Option<ProcessDescriptor>,
    #[prost(message, optional, tag = 4)]
    pub thread: Option<ThreadDescriptor>,
    #[prost(uint64, tag = 5)]
    pub parent_uuid: u64,
    #[prost(message, optional, tag = 8)]
    pub counter: Option<CounterDescriptor>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ProcessDescriptor {
    #[prost(uint32, optional, tag = 1)]
    pub pid: Option<u32>,
    #[prost(string, tag = 6)]
    pub process_name: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct ThreadDescriptor {
    #[prost(uint32, optional, tag = 1)]
    pub pid: Option<u32>,
    #[prost(uint32, optional, tag = 2)]
    pub tid: Option<u32>,
    #[prost(string, tag = 5)]
    pub thread_name: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct CounterDescriptor {
    #[prost(string, tag = 6)]
    pub unit_name: String,
    #[prost(string, tag = 7)]
    pub y_axis_share_key: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct TrackEvent {
    #[prost(message, repeated, tag = 4)]
    pub debug_annotations: Vec<DebugAnnotation>,
    #[prost(uint32, tag = 9)]
    pub kind: u32,
    #[prost(uint64, tag = 11)]
    pub track_uuid: u64,
    #[prost(string, repeated, tag = 22)]
    pub categories: Vec<String>,
    #[prost(string, tag = 23)]
    pub name: String,
    #[prost(uint64, optional, tag = 30)]
    pub counter_value: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub struct DebugAnnotation {
    #[prost(string, tag = 6)]
    pub string_value: String,
    #[prost(string, tag = 10)]
    pub name: String,
}

impl TrackEvent {
    pub const SLICE_BEGIN: u32 = 1;
    pub const SLICE_END: u32 = 2;
    pub const COUNTER: u32 = 4;
}
