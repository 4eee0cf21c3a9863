-- The statements that make what pg_dump leaves out: the roles, and the properties of the branch's own database.
-- Where `after` is not null, the name of the database that the export is loaded into goes between the two parts.
WITH own AS (SELECT * FROM pg_database WHERE datname = :own),
roles AS (SELECT * FROM pg_authid WHERE oid >= 16384 AND rolname <> 'dormouse_reader'),
memberships AS (
    -- The last two options came with 16. The owner has its own admin options wherever it is imported.
    SELECT granted.rolname AS granted, roles.rolname AS member, roles.rolinherit AS inherits_by_default,
        bool_or(admin_option) AND roles.rolname <> 'owner' AS is_admin,
        bool_or(coalesce((to_jsonb(m) -> 'inherit_option')::bool, roles.rolinherit)) AS inherits,
        bool_or(coalesce((to_jsonb(m) -> 'set_option')::bool, true)) AS can_set
    FROM pg_auth_members m JOIN roles ON roles.oid = m.member JOIN pg_authid granted ON granted.oid = m.roleid
    WHERE NOT (roles.rolname = 'owner' AND grantor = 10 AND admin_option)
    GROUP BY 1, 2, 3
),
settings AS (
    SELECT setdatabase, rolname, place, format('SET %I TO %s', name, CASE
        -- Each item of such a list is a value of its own.
        WHEN name IN ('search_path', 'temp_tablespaces', 'local_preload_libraries') THEN coalesce((
            SELECT string_agg(quote_literal(coalesce(replace(item[1], '""', '"'), lower(item[2]))), ', ')
            FROM regexp_matches(value, '"((?:[^"]|"")*)"|([^,\s]+)', 'g') item), '''''')
        ELSE quote_literal(value) END) AS clause
    FROM pg_db_role_setting LEFT JOIN roles ON roles.oid = setrole,
        unnest(setconfig) WITH ORDINALITY pair(pair, place),
        split_part(pair, '=', 1) name, substr(pair, length(name) + 2) value
    WHERE setdatabase IN (0, (SELECT oid FROM own)) AND (setrole = 0 OR rolname IS NOT NULL)
),
changed_rights AS (
    SELECT * FROM own WHERE NOT (datacl @> acldefault('d', datdba) AND datacl <@ acldefault('d', datdba))
)
SELECT before, after FROM (
    SELECT 1, format('ALTER ROLE %I WITH %s', rolname, concat_ws(' ',
        CASE WHEN rolcanlogin THEN 'LOGIN' ELSE 'NOLOGIN' END,
        CASE WHEN NOT rolinherit THEN 'NOINHERIT' END,
        CASE WHEN rolcreatedb THEN 'CREATEDB' END,
        CASE WHEN rolcreaterole THEN 'CREATEROLE' END,
        CASE WHEN rolbypassrls THEN 'BYPASSRLS' END,
        'CONNECTION LIMIT ' || nullif(rolconnlimit, -1),
        'VALID UNTIL ' || quote_literal(rolvaliduntil))), NULL, 0::int8
    FROM roles WHERE rolname <> 'owner'
UNION ALL
    SELECT 2, format('COMMENT ON ROLE %I IS %L', rolname, description), NULL, 0
    FROM roles JOIN pg_shdescription ON objoid = roles.oid AND classoid = 'pg_authid'::regclass WHERE rolname <> 'owner'
UNION ALL
    SELECT 3, format('GRANT %I TO %I', granted, member) || coalesce(' WITH ' || nullif(concat_ws(', ',
        CASE WHEN is_admin THEN 'ADMIN OPTION' END,
        CASE WHEN inherits <> inherits_by_default THEN 'INHERIT ' || inherits END,
        CASE WHEN NOT can_set THEN 'SET false' END), ''), ''), NULL, 0
    FROM memberships
UNION ALL
    SELECT 4, format('ALTER ROLE %I %s', rolname, clause), NULL, place FROM settings WHERE setdatabase = 0
UNION ALL
    SELECT 5, CASE WHEN rolname IS NULL THEN 'ALTER DATABASE ' ELSE format('ALTER ROLE %I IN DATABASE ', rolname) END,
        ' ' || clause, place
    FROM settings WHERE setdatabase <> 0
UNION ALL
    SELECT 6, 'ALTER DATABASE ', ' OWNER TO ' || datdba::regrole, 0 FROM own WHERE datdba <> 'owner'::regrole
UNION ALL
    SELECT 6, 'ALTER DATABASE ', ' CONNECTION LIMIT ' || datconnlimit, 0 FROM own WHERE datconnlimit >= 0
UNION ALL
    SELECT 6, 'COMMENT ON DATABASE ', ' IS ' || quote_literal(description), 0
    FROM own JOIN pg_shdescription ON objoid = own.oid AND classoid = 'pg_database'::regclass
UNION ALL
    SELECT 7, 'REVOKE ALL ON DATABASE ', ' FROM PUBLIC', 0 FROM changed_rights
UNION ALL
    SELECT 8, format('GRANT %s ON DATABASE ', privilege_type),
        format(' TO %s%s', CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
            CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END), 0
    FROM changed_rights, aclexplode(datacl) WHERE grantee <> datdba
) statements(step, before, after, place)
ORDER BY step, place, before, after
