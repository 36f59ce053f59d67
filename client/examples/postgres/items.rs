//! A table of numbers, as a [`Source`].

use std::{collections::BTreeMap, sync::Arc};

use ringcache::{Listing, Source};
use tokio_postgres::{Client, Error, NoTls, types::Type};

/// The table that the cache stands in front of.
#[derive(Clone)]
pub struct Items(pub Arc<Client>);

impl Source for Items {
    type Key = i64;
    type Value = i64;
    type Error = Error;

    /// The sequence makes PostgreSQL itself count the queries.
    async fn load(&self, id: &i64) -> Result<Option<i64>, Error> {
        let query = "SELECT (SELECT value FROM items WHERE id = $1), nextval('queries')";
        Ok(self.0.query_typed_one(query, &[(id, Type::INT8)]).await?.get(0))
    }

    async fn load_many(&self, ids: &[i64]) -> Result<Vec<Option<i64>>, Error> {
        let query = "SELECT array_agg(value ORDER BY place), nextval('queries')
                     FROM unnest($1) WITH ORDINALITY AS wanted (id, place) LEFT JOIN items USING (id)";
        Ok(self.0.query_typed_one(query, &[(&ids, Type::INT8_ARRAY)]).await?.get(0))
    }

    async fn write(&self, changes: &[(i64, Option<i64>)]) -> Result<(), Error> {
        let (ids, values): (Vec<_>, Vec<_>) = changes.iter().copied().unzip();
        let query = "WITH changes (id, value) AS (SELECT * FROM unnest($1, $2)),
                          deleted AS (DELETE FROM items WHERE id IN (SELECT id FROM changes WHERE value IS NULL))
                     INSERT INTO items SELECT * FROM changes WHERE value IS NOT NULL
                     ON CONFLICT (id) DO UPDATE SET value = excluded.value";
        self.0.query_typed(query, &[(&ids, Type::INT8_ARRAY), (&values, Type::INT8_ARRAY)]).await.map(drop)
    }
}

impl Listing for Items {
    async fn keys(&self, after: Option<&i64>) -> Result<Vec<i64>, Error> {
        let query = "SELECT id FROM items WHERE $1 IS NULL OR id > $1 ORDER BY id LIMIT 5000";
        Ok(self.0.query_typed(query, &[(&after, Type::INT8)]).await?.iter().map(|row| row.get(0)).collect())
    }
}

impl Items {
    pub async fn connect(address: &str) -> Result<Self, Error> {
        let (client, connection) = tokio_postgres::connect(address, NoTls).await?;
        tokio::spawn(connection);
        Ok(Self(Arc::new(client)))
    }

    /// Leaves the ids from 0 to 9,999, each with ten times itself.
    pub async fn reset(&self) -> Result<(), Error> {
        let script = "DROP TABLE IF EXISTS items; DROP SEQUENCE IF EXISTS queries; CREATE SEQUENCE queries;
                      CREATE TABLE items (id bigint PRIMARY KEY, value bigint NOT NULL);
                      INSERT INTO items SELECT id, 10 * id FROM generate_series(0, 9999) AS id";
        self.0.batch_execute(script).await
    }

    /// How many loads there have been since the reset, from all processes.
    pub async fn queries(&self) -> Result<i64, Error> {
        Ok(self.0.query_one("SELECT CASE WHEN is_called THEN last_value ELSE 0 END FROM queries", &[]).await?.get(0))
    }

    pub async fn all(&self) -> Result<BTreeMap<i64, i64>, Error> {
        Ok(self.0.query("SELECT id, value FROM items", &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect())
    }
}
