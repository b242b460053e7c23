//! The events of the shop.

/// An order was paid for, and can be delivered.
#[eventstore::event(stream = "order", name = "completed")]
pub struct OrderCompleted {
    /// Where it goes.
    pub city: String,
}
