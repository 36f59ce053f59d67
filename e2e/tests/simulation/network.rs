//! Connections as TCP gives them: ordered and lossless, but slow, or stopped for as long as a partition lasts.

use std::{
    cell::RefCell,
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    rc::Rc,
};

use rand::{RngExt, rngs::StdRng};

pub struct Network {
    pub now_ms: u64,
    pub rng: StdRng,
    pub max_delay_ms: u64,
    /// Until when nothing gets from one address to another.
    pub cuts: BTreeMap<(IpAddr, IpAddr), u64>,
}

impl Network {
    pub fn passes(&self, from: IpAddr, to: IpAddr) -> bool {
        self.cuts.get(&(from, to)).is_none_or(|&until_ms| until_ms <= self.now_ms)
    }

    pub fn connects(&self, a: IpAddr, b: IpAddr) -> bool {
        self.passes(a, b) && self.passes(b, a)
    }
}

struct Pipe<T> {
    queue: VecDeque<(u64, T)>,
    sender_left: bool,
}

/// One end of a connection. Dropping it closes the connection, as the end of a process does.
pub struct End<Out, In> {
    outgoing: Rc<RefCell<Pipe<Out>>>,
    incoming: Rc<RefCell<Pipe<In>>>,
    route: (IpAddr, IpAddr),
}

pub struct Closed;

pub fn connect<A, B>(from: IpAddr, to: IpAddr) -> (End<A, B>, End<B, A>) {
    fn pipe<T>() -> Rc<RefCell<Pipe<T>>> {
        Rc::new(RefCell::new(Pipe { queue: VecDeque::new(), sender_left: false }))
    }
    let (there, back) = (pipe(), pipe());
    let near = End { outgoing: there.clone(), incoming: back.clone(), route: (to, from) };
    (near, End { outgoing: back, incoming: there, route: (from, to) })
}

impl<Out, In> End<Out, In> {
    pub fn has_room(&self) -> bool {
        self.outgoing.borrow().queue.len() < 32
    }

    pub fn send(&self, network: &mut Network, message: Out) {
        let arrives_ms = network.now_ms + network.rng.random_range(0..=network.max_delay_ms);
        self.outgoing.borrow_mut().queue.push_back((arrives_ms, message));
    }

    pub fn receive(&self, network: &Network) -> Result<Option<In>, Closed> {
        let mut pipe = self.incoming.borrow_mut();
        if !network.passes(self.route.0, self.route.1) {
            return Ok(None);
        }
        if pipe.queue.is_empty() && pipe.sender_left {
            return Err(Closed);
        }
        Ok(pipe.queue.pop_front_if(|(arrives_ms, _)| *arrives_ms <= network.now_ms).map(|(_, message)| message))
    }
}

impl<Out, In> Drop for End<Out, In> {
    fn drop(&mut self) {
        self.outgoing.borrow_mut().sender_left = true;
    }
}
