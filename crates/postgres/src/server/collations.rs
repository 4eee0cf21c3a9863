//! Rebuilding indexes on a host whose libraries may sort text in another order than those that built them.
//!
//! PostgreSQL records each collation's version, but only warns of a difference, and then reads such an index wrongly.

use dormouse_core::Result;

use crate::server::{Server, setup};

/// The collations that something uses, and whose version here is not the one on record. 100 is the database's default.
const STALE: &str = "
    SELECT oid FROM pg_collation WHERE oid IN (SELECT refobjid FROM pg_depend WHERE refclassid = 'pg_collation'::regclass)
        AND CASE WHEN collversion IS NOT NULL THEN collversion IS DISTINCT FROM pg_collation_actual_version(oid) END
    UNION SELECT 100 FROM pg_database WHERE datname = current_database()
        AND datcollversion IS NOT NULL AND datcollversion IS DISTINCT FROM pg_database_collation_actual_version(oid)";

/// A collation that this host has no version of is left as it is, for a host that has.
const RECORD_VERSIONS: &str = "
    UPDATE pg_collation SET collversion = pg_collation_actual_version(oid)
        WHERE CASE WHEN collversion IS NOT NULL THEN collversion <> pg_collation_actual_version(oid) END;
    UPDATE pg_database SET datcollversion = pg_database_collation_actual_version(oid)
        WHERE datname = current_database() AND datcollversion <> pg_database_collation_actual_version(oid)";

/// No client may be connected. This may be run again after a crash.
pub(crate) async fn rebuild_indexes(server: &Server) -> Result<()> {
    // An expression, a condition or a type of the owner's can compare text under any collation.
    let indexes = format!(
        "WITH stale AS MATERIALIZED ({STALE}) \
         SELECT indexrelid::regclass FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid \
         WHERE indexrelid >= 16384 AND relkind = 'i' AND relpersistence <> 't' AND indisvalid AND EXISTS (TABLE stale) \
         AND (indcollation::oid[] && ARRAY(TABLE stale) OR indexprs IS NOT NULL OR indpred IS NOT NULL \
              OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY (indkey) AND atttypid >= 16384))"
    );
    for database in setup::databases(server).await? {
        let mut admin = setup::connect_as_admin(server, &database).await?;
        for index in admin.column(&indexes).await? {
            admin.query(&format!("REINDEX INDEX {index}")).await.map_err(|error| {
                error.context(format_args!(
                    "this host sorts text by other libraries ({}), and the index {index} of {database} cannot be \
                     rebuilt for them; wake it on a host with the old ones",
                    server.collations
                ))
            })?;
        }
        admin.query(RECORD_VERSIONS).await?;
    }
    Ok(())
}
