//! What the inbox has passed on, and the catching up has yet to get to.
//!
//! Announcements and the questions that they prompt come at their own pace, however busy this process is.
//! They must not crowd out an answer, whose loss stops a walk until its question times out.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use crate::broker::wire::control::Control;

const CAPACITY: usize = 64;

pub(in crate::broker) enum News {
    Control { sender: String, control: Control },
    Holes,
}

impl News {
    fn repeats(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::Control { sender, control }, Self::Control { sender: other, control: earlier }) => {
                sender == other && control.repeats(earlier)
            }
            (Self::Holes, Self::Holes) => true,
            _ => false,
        }
    }

    fn is_announcement(&self) -> bool {
        matches!(self, Self::Control { control, .. } if control.is_announcement())
    }
}

#[derive(Default)]
pub(in crate::broker) struct Mailbox {
    waiting: Mutex<VecDeque<News>>,
    arrived: Notify,
}

impl Mailbox {
    fn waiting(&self) -> MutexGuard<'_, VecDeque<News>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Never waits, since events must not wait behind questions. Whatever is dropped is said again.
    pub(in crate::broker) fn put(&self, news: News) {
        let mut waiting: MutexGuard<'_, VecDeque<News>> = self.waiting();
        if let Some(earlier) = waiting.iter_mut().find(|earlier| news.repeats(earlier)) {
            *earlier = news;
            return;
        }
        waiting.push_back(news);
        if waiting.len() > CAPACITY {
            let dropped: usize = waiting.iter().rposition(News::is_announcement).unwrap_or(CAPACITY);
            waiting.remove(dropped);
            tracing::debug!("a control message was dropped, because too many are waiting");
        }
        self.arrived.notify_one();
    }

    /// Cancelling it loses nothing.
    pub(super) async fn take(&self) -> News {
        loop {
            let oldest: Option<News> = self.waiting().pop_front();
            match oldest {
                Some(news) => return news,
                None => self.arrived.notified().await,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::broker::wire::control::Mark;

    fn head(position: i64) -> Control {
        Control::Head { head: Mark { position, anchor: None }, stream_types: None }
    }

    fn compare(position: i64) -> Control {
        Control::Compare { after: Mark { position, anchor: None }, stream_types: Vec::new() }
    }

    /// The sender, kind and position of what is left of `sent`.
    fn kept(sent: impl IntoIterator<Item = (String, Control)>) -> Vec<String> {
        let mailbox = Mailbox::default();
        sent.into_iter().for_each(|(sender, control)| mailbox.put(News::Control { sender, control }));
        let describe = |news: &News| match news {
            News::Control { sender, control: Control::Head { head, .. } } => {
                format!("{sender} head {}", head.position)
            }
            News::Control { sender, control: Control::Compare { after, .. } } => {
                format!("{sender} compare {}", after.position)
            }
            _ => unreachable!(),
        };
        Vec::from_iter(mailbox.waiting().iter().map(describe))
    }

    #[test]
    fn a_repeat_takes_the_place_of_what_its_sender_said_before() {
        let sent = [("a", head(1)), ("b", head(1)), ("a", compare(7)), ("a", head(2)), ("a", compare(7))];
        let sent = sent.into_iter().chain([("a", compare(5))]).map(|(sender, one)| (sender.to_owned(), one));
        assert_eq!(kept(sent), ["a head 2", "b head 1", "a compare 7", "a compare 5"]);
    }

    #[test]
    fn announcements_are_the_first_to_go_and_then_the_newest() {
        let heads = (0..100).map(|n| (format!("s{n}"), head(1)));
        let kept = kept(heads.chain((0..100).map(|n| ("a".to_owned(), compare(n)))));
        assert_eq!(kept, Vec::from_iter((0..CAPACITY).map(|n| format!("a compare {n}"))));
    }
}
