// pgx, its pool, and database/sql on top of it.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"math"
	"os"
	"os/exec"
	"reflect"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

var ctx = context.Background()

type kinds struct {
	I         int64
	R, N      float64
	F         bool
	T         string
	B         []byte
	D, Ts, Tz time.Time
	U         [16]byte
	J         map[string]any
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func same(found, expected any) {
	if !reflect.DeepEqual(found, expected) {
		log.Panicf("%#v is not %#v", found, expected)
	}
}

func types(pool *pgxpool.Pool) {
	const columns = "i, r, n, f, t, b, d, ts, tz, u, j"
	moment := time.Date(2026, 2, 3, 4, 5, 6, 789000, time.UTC)
	row := kinds{math.MinInt64, 0.1, 1234.5, true, "Kraków", []byte{0, 255}, moment.Truncate(24 * time.Hour), moment, moment, [16]byte{1}, map[string]any{"a": 1.0}}
	tx := must(pool.BeginTx(ctx, pgx.TxOptions{IsoLevel: pgx.Serializable}))
	rows := must(tx.Query(ctx, "INSERT INTO kinds ("+columns+") VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) RETURNING "+columns,
		row.I, row.R, row.N, row.F, row.T, row.B, row.D, row.Ts, row.Tz, row.U, row.J))
	found := must(pgx.CollectExactlyOneRow(rows, pgx.RowToStructByName[kinds]))
	found.Tz = found.Tz.UTC()
	same(found, row)
	check(exec.Command(os.Getenv("DUNLIN"), "cell", "move", "acme").Run())
	check(tx.Commit(ctx))

	for _, mode := range []pgx.QueryExecMode{pgx.QueryExecModeCacheStatement, pgx.QueryExecModeExec} {
		var count int
		check(pool.QueryRow(ctx, "SELECT count(*) FROM kinds WHERE tz = $2 AND i < $1 AND f = $3 AND b = $4", mode, 0, moment, true, row.B).Scan(&count))
		same(count, 1)
	}
}

func batches(pool *pgxpool.Pool) {
	batch := &pgx.Batch{}
	batch.Queue("INSERT INTO kinds (t) VALUES ($1)", "new")
	batch.Queue("INSERT INTO kinds (t) VALUES ($1)", "Kraków")
	var refusal *pgconn.PgError
	same(errors.As(pool.SendBatch(ctx, batch).Close(), &refusal) && refusal.Code == "23505", true)
	source := pgx.CopyFromRows([][]any{{1, "new"}, {2, nil}})
	same(must(pool.CopyFrom(ctx, pgx.Identifier{"kinds"}, []string{"i", "t"}, source)), int64(2))
}

func main() {
	pool := must(pgxpool.New(ctx, os.Getenv("URI")))
	check(pool.Ping(ctx))
	types(pool)
	batches(pool)

	db := stdlib.OpenDBFromPool(pool)
	var workers sync.WaitGroup
	for range 100 {
		workers.Add(1)
		go func() {
			defer workers.Done()
			var n int
			tx := must(db.Begin())
			check(tx.QueryRow("SELECT n FROM counter FOR UPDATE").Scan(&n))
			must(tx.Exec("UPDATE counter SET n = $1", n+1))
			check(tx.Commit())
		}()
	}
	workers.Wait()
	fmt.Println("ok")
}
