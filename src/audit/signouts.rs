//! Dashboard sessions that were ended early, kept here so that every replica refuses them.

use jiff::Timestamp;

use super::{Error, Store, sql::Sql};

impl Store {
    /// `expires` is when the session would have ended, in seconds. It is forgotten after that.
    pub async fn sign_out(&self, session: &str, expires: i64) -> Result<(), Error> {
        let db = self.write().await?;
        let now = Timestamp::now().as_second();
        db.script(format!("DELETE FROM audit_signouts WHERE expires < {now}")).await?;
        let mut sql =
            Sql::new(format!("INSERT INTO audit_signouts VALUES (?, {expires}) ON CONFLICT DO NOTHING"));
        sql.bind(session);
        db.query(sql).await?;
        db.commit().await
    }

    pub async fn is_signed_out(&self, session: &str) -> Result<bool, Error> {
        let db = self.read().await?;
        let mut sql = Sql::new("SELECT count(*) FROM audit_signouts WHERE session = ?");
        sql.bind(session);
        let count = db.integer(sql).await?;
        db.done(count > 0)
    }
}
