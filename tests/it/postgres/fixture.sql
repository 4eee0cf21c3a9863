-- An application as it might be on a stock server. A superuser runs this with psql.
CREATE ROLE migrator LOGIN CREATEDB;
CREATE ROLE tenants;
CREATE ROLE app_rw LOGIN PASSWORD 'secret' CONNECTION LIMIT 20 VALID UNTIL '2999-01-01' IN ROLE tenants;
CREATE ROLE "Odd ""one" LOGIN NOINHERIT;
CREATE ROLE auditor LOGIN BYPASSRLS;
COMMENT ON ROLE auditor IS 'it''s $$ all';
GRANT tenants TO "Odd ""one" WITH ADMIN OPTION;
GRANT pg_read_all_stats TO auditor;
ALTER ROLE app_rw SET app.tenant = 'a';
ALTER ROLE auditor SET work_mem = '7MB';

CREATE DATABASE shop OWNER migrator TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en-US';
ALTER DATABASE shop SET search_path = "$user", s, "Two, words", public;
ALTER DATABASE shop SET timezone = 'Asia/Tokyo';
ALTER ROLE auditor IN DATABASE shop SET app.tenant = 'b\c';
COMMENT ON DATABASE shop IS '100% ours';
REVOKE TEMPORARY ON DATABASE shop FROM PUBLIC;
GRANT TEMPORARY ON DATABASE shop TO app_rw;

\connect shop
SET ROLE migrator;
CREATE EXTENSION citext SCHEMA public;
CREATE SCHEMA s;
GRANT USAGE ON SCHEMA s TO PUBLIC;
ALTER DEFAULT PRIVILEGES IN SCHEMA s GRANT SELECT ON TABLES TO auditor;

CREATE TABLE s.t (id serial PRIMARY KEY, tenant text, name text, at timestamptz DEFAULT '2030-01-02 03:04+00', mail citext);
CREATE INDEX ON s.t (name);
INSERT INTO s.t (tenant, name) VALUES ('a', 'adam'), ('a', 'Bob'), ('b', 'Émile'), ('b', 'Zoe');
CREATE TABLE public.t AS SELECT 'the wrong one' AS name;
ALTER TABLE s.t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY own ON s.t TO tenants USING (tenant = current_setting('app.tenant', true));
GRANT SELECT, INSERT ON s.t TO tenants;
GRANT USAGE ON SEQUENCE s.t_id_seq TO tenants;
GRANT SELECT (name) ON s.t TO "Odd ""one" WITH GRANT OPTION;
SET ROLE "Odd ""one";
GRANT SELECT (name) ON s.t TO app_rw;
SET ROLE migrator;

CREATE TABLE s.names (name text) PARTITION BY RANGE (name);
CREATE TABLE s.early PARTITION OF s.names FOR VALUES FROM ('a') TO ('M');
CREATE TABLE s.late PARTITION OF s.names FOR VALUES FROM ('M') TO (MAXVALUE);
INSERT INTO s.names VALUES ('adam'), ('Bob'), ('Émile'), ('Zoe');
CREATE UNLOGGED TABLE s.cache (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, body text);
INSERT INTO s.cache (body) SELECT repeat(md5(n::text), n % 400) FROM generate_series(1, 1000) n;
CREATE SEQUENCE s.invoice START 100;
SELECT nextval('s.invoice');
CREATE VIEW s.mine WITH (security_invoker) AS SELECT t.name FROM s.t JOIN s.names USING (name);
CREATE MATERIALIZED VIEW s.total AS SELECT count(*) FROM s.names;
GRANT SELECT ON s.mine, s.names TO tenants;
CREATE FUNCTION s.cached() RETURNS bigint SECURITY DEFINER LANGUAGE sql RETURN (SELECT count(*) FROM s.cache);
REVOKE EXECUTE ON FUNCTION s.cached FROM PUBLIC;
GRANT EXECUTE ON FUNCTION s.cached TO app_rw;
SELECT lo_from_bytea(4242, 'large');
GRANT SELECT ON LARGE OBJECT 4242 TO app_rw;

RESET ROLE;
-- Its owner has no right to create anything in that schema.
CREATE TABLE s.theirs (n int);
ALTER TABLE s.theirs OWNER TO app_rw;
CREATE FUNCTION s.on_ddl() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'ddl'; END $$;
ALTER FUNCTION s.on_ddl OWNER TO migrator;
CREATE EVENT TRIGGER on_ddl ON ddl_command_end EXECUTE FUNCTION s.on_ddl();
SET client_min_messages = error;
CREATE PUBLICATION everything FOR ALL TABLES;

CREATE DATABASE "second db" OWNER app_rw;
ALTER DATABASE "second db" SET work_mem = '9MB';
\connect "second db"
SET ROLE app_rw;
CREATE UNLOGGED TABLE queue AS SELECT generate_series(1, 7) AS n;
