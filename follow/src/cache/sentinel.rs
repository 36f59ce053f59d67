//! Asks a Sentinel where its primary is.

use crate::{
    endpoint::Address,
    failure::Failure,
    wire::{Connection, Dialer, Reply},
};

pub async fn primary(sentinel: &Connection, dialer: &Dialer) -> Result<Address, Failure> {
    let (reply, side) = (sentinel.demand("SENTINEL", &[b"MASTERS"]).await?, dialer.side());
    let all: Vec<_> = reply.list().unwrap_or_default().iter().filter_map(describe).collect();
    let mut meant = all.iter().filter(|(name, _)| dialer.primary_name().is_none_or(|wanted| wanted == *name));
    match (meant.next(), meant.next()) {
        (Some((_, address)), None) => Ok(address.clone()),
        _ => {
            let names: Vec<_> = all.iter().map(|(name, _)| format!("#{name}")).collect();
            Err(Failure::invalid(format!("the {side} is a Sentinel; end its URL in one of [{}]", names.join(", "))))
        }
    }
}

fn describe(fields: &Reply) -> Option<(&str, Address)> {
    let get = |name| fields.list()?.chunks(2).find(|pair| pair[0].text() == Some(name))?.get(1)?.text();
    Some((get("name")?, Address { host: get("ip")?.into(), port: get("port")?.parse().ok()? }))
}
