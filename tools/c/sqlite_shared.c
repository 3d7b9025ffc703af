// Threads share one connection to an in-memory SQLite database, whose mutex serialises them. Of a
// fixed total of statements, 95% look a row up and 5% update one.
#include "workload.h"
#include <sqlite3.h>

enum { ROWS = 100000, STATEMENTS = 800000 };
static sqlite3 *database;

static sqlite3_stmt *prepare(const char *sql) {
    sqlite3_stmt *statement;
    REQUIRE(sqlite3_prepare_v2(database, sql, -1, &statement, NULL) == SQLITE_OK);
    return statement;
}

// Runs a statement with one parameter, and returns the number that it yields, if any.
static long execute(sqlite3_stmt *statement, long parameter, int expected_status) {
    REQUIRE(sqlite3_bind_int64(statement, 1, parameter) == SQLITE_OK);
    REQUIRE(sqlite3_step(statement) == expected_status);
    long result = expected_status == SQLITE_ROW ? sqlite3_column_int64(statement, 0) : 0;
    REQUIRE(sqlite3_reset(statement) == SQLITE_OK);
    return result;
}

static long execute_once(const char *sql, long parameter, int expected_status) {
    sqlite3_stmt *statement = prepare(sql);
    long result = execute(statement, parameter, expected_status);
    sqlite3_finalize(statement);
    return result;
}

static void *worker(void *id) {
    uint64_t state = seed_for(id);
    sqlite3_stmt *look_up = prepare("SELECT price FROM item WHERE id = ?");
    sqlite3_stmt *sell = prepare("UPDATE item SET sold = sold + 1 WHERE id = ?");
    long sold = 0;
    for (long i = 0; i < STATEMENTS / threads; i++) {
        long row = 1 + next_random(&state) % ROWS;
        if (next_random(&state) % 20 == 0) {
            execute(sell, row, SQLITE_DONE);
            sold++;
        } else {
            REQUIRE(execute(look_up, row, SQLITE_ROW) == row * 31 % 400);
        }
    }
    sqlite3_finalize(look_up);
    sqlite3_finalize(sell);
    return (void *)sold;
}

int main(int argc, char **argv) {
    const int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_FULLMUTEX;
    const char *schema = "CREATE TABLE item (id INTEGER PRIMARY KEY, price INTEGER, sold INTEGER)";
    REQUIRE(sqlite3_open_v2(":memory:", &database, flags, NULL) == SQLITE_OK);
    REQUIRE(sqlite3_exec(database, schema, NULL, NULL, NULL) == SQLITE_OK);
    execute_once("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?) "
                 "INSERT INTO item SELECT i, i * 31 % 400, 0 FROM n",
                 ROWS, SQLITE_DONE);
    long sold = run_workers(argc, argv, worker);
    REQUIRE(execute_once("SELECT sum(sold) FROM item WHERE id <= ?", ROWS, SQLITE_ROW) == sold);
    REQUIRE(sqlite3_close(database) == SQLITE_OK);
    puts("ok");
}
