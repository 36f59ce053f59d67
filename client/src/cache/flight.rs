//! One request or load for each key at a time, shared by all of this process's callers.

use std::{collections::HashMap, time::Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{Error, format::Payload};

/// A payload, which reflects every update that had finished by `as_of`.
#[derive(Clone)]
pub(crate) struct Answer {
    pub payload: Payload,
    pub as_of: Instant,
}

type Outcome = Result<Answer, Error>;

#[derive(Default)]
pub(crate) struct Flights(Mutex<HashMap<String, watch::Receiver<Option<Outcome>>>>);

pub(crate) enum Seat<'a> {
    Leader(Leader<'a>),
    Follower(Result<Payload, Error>),
}

/// If it is dropped without an outcome, a follower takes over.
pub(crate) struct Leader<'a> {
    flights: &'a Flights,
    name: &'a str,
    followers: watch::Sender<Option<Outcome>>,
}

impl Flights {
    /// A caller does not take an answer from before it came, which could undo an update that it has seen finish.
    /// It joins the next flight instead, and that one is new enough.
    pub async fn join<'a>(&'a self, name: &'a str) -> Seat<'a> {
        let came = Instant::now();
        loop {
            let mut flight = {
                let mut flights = self.0.lock();
                let Some(flight) = flights.get(name) else {
                    let (followers, flight) = watch::channel(None);
                    flights.insert(name.into(), flight);
                    return Seat::Leader(Leader { flights: self, name, followers });
                };
                flight.clone()
            };
            match flight.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone()) {
                Some(Ok(answer)) if answer.as_of > came => return Seat::Follower(Ok(answer.payload)),
                Some(Err(error)) => return Seat::Follower(Err(error)),
                _ => {}
            }
        }
    }
}

impl Leader<'_> {
    pub fn announce(self, outcome: Outcome) {
        let followers = self.followers.clone();
        drop(self);
        followers.send_replace(Some(outcome));
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        self.flights.0.lock().remove(self.name);
    }
}

#[cfg(test)]
mod tests {
    use std::{pin::pin, time::Duration};

    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn a_follower_takes_a_new_answer_and_leads_after_an_old_one_or_none() {
        let (flights, before) = (Flights::default(), Instant::now());
        for (as_of, taken) in [(Some(before + Duration::from_secs(3600)), true), (Some(before), false), (None, false)] {
            let Seat::Leader(leader) = flights.join("a").await else { panic!("no flight is under way") };
            let mut follower = pin!(flights.join("a"));
            assert!(poll!(&mut follower).is_pending());
            match as_of {
                Some(as_of) => leader.announce(Ok(Answer { payload: None, as_of })),
                None => drop(leader),
            }
            assert_eq!(matches!(follower.await, Seat::Follower(Ok(None))), taken);
        }
        assert!(flights.0.lock().is_empty());
    }
}
