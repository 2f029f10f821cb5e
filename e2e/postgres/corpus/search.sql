-- The type tsvector
SELECT ''::tsvector, ' b a  a '::tsvector, 'b:3,1A,1,2c a:70000 a:2B c'::tsvector, 'é:1* z:1d'::tsvector;
SELECT $$'two words':1 'it''s' back\\slash a\ b :colon 'x'y$$::tsvector;
SELECT 'a:0'::tsvector;
SELECT 'a:'::tsvector;
SELECT 'a:1,'::tsvector;
SELECT 'a:1x'::tsvector;
SELECT $$'open$$::tsvector;
SELECT $$''$$::tsvector;
SELECT repeat('a', 2047)::tsvector;
SELECT length(repeat('a', 2046)::tsvector);
SELECT ('a:' || string_agg(n::text, ',' ORDER BY n DESC))::tsvector FROM generate_series(1, 300) n;
SELECT v FROM unnest('{b,a,ab,"a b",a:1,a:2,a:1A,"a:1,2","",abcde,"a:1 b","a b:1"}'::tsvector[]) v ORDER BY v;
SELECT 'a b'::tsvector = 'b a', 'a:1'::tsvector <> 'a:1A', 'a'::tsvector < 'b', 'b a'::tsvector::text;
SELECT 'a:1 b:4B'::tsvector || 'c:1A a:2 d', 'a'::tsvector || 'a:3'::tsvector, 'a:16383'::tsvector || 'b:5';
SELECT strip('a:1 b:2A'), length('a:1,2 b'::tsvector), setweight('a:1 b:2A c', 'b'), setweight('a:1 b:2', 'A', '{b,z}');
SELECT ts_delete('a:1 b:2 c'::tsvector, 'b'), ts_delete('a:1 b:2 c'::tsvector, ARRAY['a', 'c', NULL]);
SELECT ts_filter('a:1A,2 b:3B c d:4', '{a,b}'), tsvector_to_array('b:1 a'), array_to_tsvector('{b,a,b}');
SELECT ts_filter('a:1', '{x}');
SELECT array_to_tsvector('{a,NULL}');
SELECT array_to_tsvector('{""}');
SELECT * FROM unnest('a:1A,3 b'::tsvector);
SELECT pg_typeof(''::tsvector), pg_typeof('{}'::tsquery[]), to_json('a:1'::tsvector), to_jsonb('a & b'::tsquery);

-- The type tsquery
SELECT q::tsquery FROM unnest(ARRAY['', 'a', 'a&b|c', 'a&(b|c)', '!a', '!!a', '!(a&b)', 'a<->b<2>c', 'a<->(b<0>c)',
  '(a&b)<->!c', 'a:*', 'a:ba*', 'a:', $$'it''s here':C$$, 'a|(b|c)', '((a))', 'a<->b&c|!d']) q;
SELECT 'a b'::tsquery;
SELECT 'a &'::tsquery;
SELECT '& a'::tsquery;
SELECT '(a'::tsquery;
SELECT 'a)'::tsquery;
SELECT '()'::tsquery;
SELECT 'a:x'::tsquery;
SELECT 'a <x> b'::tsquery;
SELECT 'a <20000> b'::tsquery;
SELECT 'a|b'::tsquery && 'c', 'a'::tsquery || 'b&c', !!'a&b'::tsquery, 'a'::tsquery <-> 'b|c', tsquery_phrase('a', 'b', 4);
SELECT ''::tsquery && 'c', 'a'::tsquery || '', !!''::tsquery, numnode('a & !b'), numnode('');
SELECT tsquery_phrase('a', 'b', -1);
SELECT 'a&b'::tsquery @> 'b', 'a&b'::tsquery <@ 'a|c', 'a&b'::tsquery = 'a & b', 'a'::tsquery <> 'b';
SELECT numnode((repeat('(', 500) || 'a' || repeat('&b)', 500))::tsquery);

-- Documents
CREATE TABLE samples (id serial, body text);
INSERT INTO samples (body) VALUES (''), ('the'), ('The dunlins were feeding, and they fed generously on the mudflats.'),
  ('A well-known bird''s mid-21st-century 3-day trip-2 of-the-year'), ('Ünïcödé naïve café-crème ПТИЦЫ 水鳥 b52 é1'),
  ('1 -2 +3 4.5 -6.7 1e5 1.5e-3 1.2.3 -1.2.3 10% 1,000 2024-05-06 12:30 1st'),
  ('ada@example.com a.b-c@mail.example.org example.com:8080 https://example.com/a/b?c=d#e www.example.com/'),
  ('/usr/local/bin ./run ../up ~/notes read.me.1 and/or file_name.txt a.b U.S.A. snake_case'),
  ('<p class="x">Hello <b>bold</b> world</p> &amp; &#38; a<b <!-- hidden --> <script>var x</script> end <br/>'),
  ('running runs ran easily fairly dying skies news agreed communities relational hopefully');
SELECT id, to_tsvector('english', body), to_tsvector('simple', body), to_tsvector(body) FROM samples;
SELECT id, plainto_tsquery('english', body), phraseto_tsquery('english', body), phraseto_tsquery('simple', body) FROM samples;
SELECT id, to_tsvector(body) @@ phraseto_tsquery(body), body @@ 'feeds', body @@ to_tsquery('bird | run') FROM samples;
SELECT to_tsvector(repeat('bird ', 300)), to_tsvector(repeat('a ', 17000) || 'late birds');
SELECT to_tsvector('one ' || repeat('x', 2047) || ' two'), length(to_tsvector(repeat('x', 1001) || 'ing')::text);
SELECT to_tsvector(NULL::text), to_tsvector('simple'::regconfig, 'Birds'::varchar), to_tsvector('pg_catalog.english', 'Birds');
SELECT to_tsquery(q) FROM unnest(ARRAY['Birds & Feeding', 'the', 'the & birds', '!the | birds:*AB', 'birds <-> the <-> sea',
  'the <-> birds <2> (a <-> sea)', $$'birds of the sea':*$$, 'well-known', 'x <-> (the | a <-> a) <-> y',
  'x <-> !(the <-> y)', '(x <-> the) & y <-> z', $$('wading' & 'bir':*)$$]) q;
SELECT to_tsquery('two words');
SELECT websearch_to_tsquery(q) FROM unnest(ARRAY['', 'wading birds', '"birds of the sea" -gulls', 'terns or gulls OR the',
  'or', 'terns or', '--terns', 'terns -', '"open quote', 'a&b (c | !d) <-> e:*', 'terns or-gulls', 'x -"y z" or w']) q;

-- Configurations
SELECT 'english'::regconfig::text, 'SIMPLE'::regconfig::oid, 3748::regconfig, get_current_ts_config()::text;
SELECT 'klingon'::regconfig;
SELECT cfgname FROM pg_ts_config WHERE cfgname IN ('simple', 'english');
SHOW default_text_search_config;
SET default_text_search_config = 'simple';
SELECT current_setting('default_text_search_config'), to_tsvector('The Birds'), plainto_tsquery('The Birds');
SET default_text_search_config = 'klingon';
RESET default_text_search_config;

-- Matching and ranking
CREATE TABLE vectors (v tsvector);
INSERT INTO vectors VALUES (''), ('a b c'), ('a:1 b:2 c:3'), ('a:1A,5 ab:2B b:3C,4 c:200'), ('b:1 a:2 c'), ('a:1 b:1 c:2,3A');
CREATE TABLE queries (q tsquery);
INSERT INTO queries VALUES (''), ('a'), ('z'), ('!z'), ('a:*'), ('a:A'), ('a:*B'), ('a & b'), ('a & z'), ('a | z'), ('a & a'),
  ('a & !b'), ('a:* & b & c'), ('a <-> b'), ('a <0> b'), ('a <2> c'), ('a <-> b <-> c'), ('a <-> (b <-> c)'), ('!a <-> b'),
  ('a <-> !b'), ('!a <-> !b'), ('!(a <-> b)'), ('(a | b) <-> c'), ('(a & b) <-> c'), ('(a <-> b | z) <-> c'), ('(!a | b) <-> c:A');
SELECT v, q, v @@ q, q @@ v, v @@@ q, ts_rank(v, q), ts_rank('{0.3,-1,0.7,0.9}', v, q) FROM vectors, queries;
SELECT v, n, ts_rank(v, 'a | c', n), ts_rank('{1,1,1,1}', v, 'a & b', n) FROM vectors, unnest('{1,2,4,8,16,32,63}'::int[]) n;
SELECT ts_rank('{1,1,1}', 'a', 'a');
SELECT ts_rank('{1,1,1,2}', 'a', 'a');
SELECT ts_rank('{1,1,1,NULL}', 'a', 'a');

-- Columns and indexes
CREATE TABLE articles (id int PRIMARY KEY, title text, body text, config regconfig DEFAULT 'english',
  words tsvector GENERATED ALWAYS AS (setweight(to_tsvector('english', title), 'A') || to_tsvector(config, body)) STORED);
CREATE INDEX articles_words ON articles USING gin (words);
CREATE INDEX articles_gist ON articles USING gist (words tsvector_ops);
CREATE INDEX articles_body ON articles USING gin (to_tsvector('english', body));
CREATE UNIQUE INDEX articles_same ON articles (words);
CREATE INDEX ON articles USING gin (to_tsvector(body));
INSERT INTO articles (id, title, body) VALUES (1, 'Tides', 'Birds follow the tide.'), (2, 'Birds', 'Tides feed a bird.');
INSERT INTO articles (id, title, body) VALUES (3, 'Tide', 'Bird follows a tide');
SELECT id, config::text, words, ts_rank(words, q) FROM articles, websearch_to_tsquery('birds') q WHERE words @@ q ORDER BY 4 DESC;
SELECT indexdef FROM pg_indexes WHERE tablename = 'articles';
SELECT column_name, data_type, udt_name, column_default FROM information_schema.columns WHERE table_name = 'articles';
SELECT typname, typlen, typcategory, typstorage, typalign, typarray, typinput::text FROM pg_type WHERE oid IN (3614, 3615, 3734);
COPY vectors TO STDOUT;

-- refused
SELECT to_tsvector('german', 'Vögel');
-- refused
SET default_text_search_config = 'french';
-- refused
SELECT to_tsvector('{"a": "b"}'::jsonb);
-- refused
SELECT ts_headline('a bird', 'bird'::tsquery);
-- refused
SELECT ts_rank_cd('a:1'::tsvector, 'a'::tsquery);
-- refused
SELECT '{}'::jsonb @@ '$.a == 1';
-- refused
CREATE TEXT SEARCH CONFIGURATION mine (COPY = english);
