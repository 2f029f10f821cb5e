//! There is no `pg_catalog`. The queries behind psql's `\d` commands are known by their text, and each is
//! replaced by one of SQLite's own schema. Their columns vary with psql's version, so those are matched one by one.

use dunlin_proto::v1::Failure;
use dunlin_sql::lexer::{Token, tokens};
use dunlin_sql::quote_text;

use super::{items, outermost, spanned, string, unsupported};

const MAX_QUERY_BYTES: usize = 8 << 10;

struct Question {
    /// Text that the query has, and that those before it in the list lack.
    mark: &'static str,
    /// For each result column, a part of its text and what to give for it. Any other is NULL.
    columns: &'static [(&'static str, &'static str)],
    /// With `{relations}`, `{oid}`, `{kinds}`, `{pattern}` and `{database}` to be filled in.
    source: &'static str,
}

const RELATIONS: &str = "(SELECT rowid AS oid, name, tbl_name, type, sql, \
    CASE type WHEN 'table' THEN 'r' WHEN 'view' THEN 'v' ELSE 'i' END AS kind FROM sqlite_schema \
    WHERE type <> 'trigger' AND name NOT GLOB 'sqlite_*' \
    AND name NOT IN (SELECT name FROM pragma_table_list WHERE type = 'shadow')) r";

const FOREIGN_KEY: &[(&str, &str)] = &[
    ("sametable", "'t'"),
    ("conname", "r.name || '_' || group_concat(k.\"from\", '_') || '_fkey'"),
    ("ontable", "r.name"),
    (
        "condef",
        "'FOREIGN KEY (' || group_concat(k.\"from\", ', ') || ') REFERENCES ' || k.\"table\" \
        || coalesce('(' || group_concat(k.\"to\", ', ') || ')', '') \
        || iif(k.on_update = 'NO ACTION', '', ' ON UPDATE ' || k.on_update) \
        || iif(k.on_delete = 'NO ACTION', '', ' ON DELETE ' || k.on_delete)",
    ),
];

const NOTHING: &str = "sqlite_schema WHERE false";

const QUESTIONS: &[Question] = &[
    Question {
        mark: "pg_catalog.pg_get_userbyid(c.relowner) as \"Owner\"",
        columns: &[
            ("nspname", "'public'"),
            ("c.relname", "name"),
            ("relkind", "type"),
            ("relowner", "{database}"),
            ("c2.relname", "tbl_name"),
        ],
        source: "{relations} WHERE kind IN ({kinds}) AND {pattern} ORDER BY name",
    },
    Question {
        mark: "d.datname as \"Name\"",
        columns: &[
            ("\"Name\"", "name"),
            ("datdba", "name"),
            ("encoding", "'UTF8'"),
            ("datcollate", "'C'"),
            ("datctype", "'C'"),
        ],
        source: "(SELECT {database} AS name) WHERE {pattern}",
    },
    Question {
        mark: "n.nspname AS \"Name\"",
        columns: &[("nspname", "'public'"), ("nspowner", "{database}")],
        source: "(SELECT 1)",
    },
    Question {
        mark: "c.oid,\n  n.nspname,\n  c.relname\nFROM",
        columns: &[("oid", "oid"), ("nspname", "'public'"), ("relname", "name")],
        source: "{relations} WHERE {pattern} ORDER BY name",
    },
    Question {
        mark: "c.relchecks, c.relkind",
        columns: &[
            ("relkind", "kind"),
            ("relhasindex", "'t'"),
            ("relhastriggers", "'t'"),
            ("relpersistence", "'p'"),
            ("relreplident", "'d'"),
        ],
        source: "{relations} WHERE oid = {oid}",
    },
    Question {
        mark: "AS is_key",
        columns: &[
            ("attname", "c.name"),
            ("is_key", "'yes'"),
            ("indexdef", "coalesce(c.name, '(an expression)')"),
        ],
        source: "{relations}, pragma_index_info(r.name) c WHERE r.oid = {oid} ORDER BY seqno",
    },
    Question {
        mark: "a.attname,\n  pg_catalog.format_type",
        columns: &[
            ("attname", "c.name"),
            ("format_type", "lower(c.type)"),
            ("adbin", "c.dflt_value"),
            ("attnotnull", "iif(c.\"notnull\" OR c.pk, 't', 'f')"),
        ],
        source: "{relations}, pragma_table_xinfo(r.name) c WHERE r.oid = {oid} AND c.hidden <> 1 ORDER BY cid",
    },
    Question {
        mark: "c2.relname, i.indisprimary",
        columns: &[
            ("relname", "name"),
            ("indisprimary", "iif(origin = 'pk', 't', 'f')"),
            ("indisunique", "iif(is_unique, 't', 'f')"),
            ("indisvalid", "'t'"),
            ("indexdef", "' USING btree ' || definition"),
            ("contype", "iif(origin = 'u', 'u', '')"),
        ],
        source: "(SELECT r.name || '_pkey' AS name, 'pk' AS origin, 1 AS is_unique, \
              '(' || group_concat(c.name, ', ' ORDER BY c.pk) || ')' AS definition \
            FROM {relations}, pragma_table_info(r.name) c WHERE r.oid = {oid} AND c.pk GROUP BY r.name \
            UNION ALL SELECT i.name, i.origin, i.\"unique\", coalesce( \
              (SELECT substr(sql, instr(sql, '(')) FROM sqlite_schema s WHERE s.name = i.name), \
              (SELECT '(' || group_concat(name, ', ') || ')' FROM pragma_index_info(i.name))) \
            FROM {relations}, pragma_index_list(r.name) i WHERE r.oid = {oid} AND i.origin <> 'pk') \
            ORDER BY origin <> 'pk', name",
    },
    Question {
        mark: "i.indisunique, i.indisprimary",
        columns: &[
            ("indisunique", "iif(sql LIKE 'CREATE UNIQUE%', 't', 'f')"),
            ("indisvalid", "'t'"),
            ("amname", "'btree'"),
            ("relname", "tbl_name"),
        ],
        source: "{relations} WHERE oid = {oid}",
    },
    Question {
        mark: "true as sametable",
        columns: FOREIGN_KEY,
        source: "{relations}, pragma_foreign_key_list(r.name) k WHERE r.oid = {oid} GROUP BY k.id",
    },
    Question {
        mark: "WHERE confrelid IN (SELECT pg_catalog.pg_partition_ancestors",
        columns: FOREIGN_KEY,
        source: "{relations}, pragma_foreign_key_list(r.name) k \
            WHERE k.\"table\" = (SELECT name FROM sqlite_schema WHERE rowid = {oid}) COLLATE NOCASE GROUP BY r.name, k.id",
    },
    Question {
        mark: "t.tgname, pg_catalog.pg_get_triggerdef",
        columns: &[
            ("AS parent", "NULL"),
            ("tgname", "t.name"),
            ("triggerdef", "t.sql"),
            ("tgenabled", "'O'"),
        ],
        source: "{relations}, sqlite_schema t WHERE r.oid = {oid} AND t.type = 'trigger' AND t.tbl_name = r.name ORDER BY t.name",
    },
    Question {
        mark: "SELECT pg_catalog.pg_get_viewdef('",
        columns: &[("viewdef", "sql")],
        source: "{relations} WHERE oid = {oid}",
    },
    Question { mark: "FROM pg_catalog.pg_policy pol", columns: &[], source: NOTHING },
    Question { mark: "FROM pg_catalog.pg_statistic_ext", columns: &[], source: NOTHING },
    Question { mark: "FROM pg_catalog.pg_publication p", columns: &[], source: NOTHING },
    Question { mark: "pg_catalog.pg_inherits i", columns: &[], source: NOTHING },
    Question { mark: "FROM pg_catalog.pg_rewrite r", columns: &[], source: NOTHING },
    Question { mark: "c.contype = 'n'", columns: &[], source: NOTHING },
];

/// `None` if `sql` does not ask the catalog anything.
pub(super) fn answer(sql: &str, database: &str) -> Result<Option<String>, Failure> {
    if sql.len() > MAX_QUERY_BYTES || !sql.contains("pg_catalog.pg_") {
        return Ok(None);
    }
    let all: Vec<Token> = tokens(sql).collect();
    let asks =
        |words: &[Token]| words[1].is("pg_catalog") && (words[0].is("from") || words[3].is("pg_get_viewdef"));
    if !all.windows(4).any(asks) || !all[0].is("select") {
        return Ok(None);
    }
    let Some(question) = QUESTIONS.iter().find(|question| sql.contains(question.mark)) else {
        return Err(unsupported(
            "there is no pg_catalog; query sqlite_schema and pragma_table_info, or use psql's \\d, \\dt, \\di, \\dv or \\l",
        ));
    };
    let from = outermost(&all).find(|(_, token)| token.is("from")).map_or(all.len(), |(place, _)| place);
    let column = |item: &[Token]| {
        let found = question.columns.iter().find(|(part, _)| spanned(sql, item).contains(part));
        let alias = match item {
            [.., word, name] if word.is("as") => name.text,
            [name] if name.is("conname") => name.text,
            _ => "\"\"",
        };
        format!("CAST({} AS TEXT) AS {alias}", found.map_or("NULL", |(_, value)| value))
    };
    let columns = items(&all[1..from]).map(column).collect::<Vec<_>>().join(", ");

    let oid = all.iter().filter_map(string).flatten().find_map(|text| text.parse::<u32>().ok()).unwrap_or(0);
    let kinds = sql
        .split_once("relkind IN (")
        .and_then(|(_, rest)| rest.split_once(')'))
        .map_or("", |(kinds, _)| kinds);
    let source = question.source.replace("{relations}", RELATIONS).replace("{oid}", &oid.to_string());
    let source = source.replace("{pattern}", &pattern(&all)).replacen("{kinds}", kinds, 1);
    Ok(Some(format!("SELECT {columns} FROM {source}").replace("{database}", &quote_text(database))))
}

/// psql turns a pattern into `column OPERATOR(pg_catalog.~) '^(...)$'`, and this turns it back.
fn pattern(all: &[Token<'_>]) -> String {
    let condition = |window: &[Token<'_>]| {
        let regex = string(window.last().filter(|_| window[1].is("operator"))?)?.ok()?;
        let mut characters = regex.strip_prefix("^(")?.strip_suffix(")$")?.chars().peekable();
        let mut glob = String::new();
        while let Some(character) = characters.next() {
            match character {
                '\\' => glob.extend(['['].into_iter().chain(characters.next()).chain([']'])),
                '.' => glob.push(characters.next_if_eq(&'*').unwrap_or('?')),
                _ => glob.push(character),
            }
        }
        Some(format!(
            "lower({}) GLOB lower({})",
            if window[0].is("nspname") { "'public'" } else { "name" },
            quote_text(&glob)
        ))
    };
    all.windows(8).filter_map(condition).chain(["true".into()]).collect::<Vec<_>>().join(" AND ")
}
