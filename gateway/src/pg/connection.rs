//! A logged-in client: read a batch of messages, plan it, answer it.

use std::collections::VecDeque;

use dunlin_proto::sqlstate;
use dunlin_proto::transport::{BATCH_BYTES, MAX_VALUE_BYTES};
use dunlin_proto::v1::Failure;
use dunlin_sql::lexer;
use futures::future::OptionFuture;
use pgwire::messages::PgWireFrontendMessage as Frontend;

use super::plan::Planner;
use super::respond::Responder;
use super::settings::Settings;
use super::shutting_down;
use super::socket::{Hangup, Received, Socket, violation};
use super::step::{Command, Transaction};
use crate::Gateway;
use crate::databases::Client;
use crate::session::Session;

/// Two bytes of a query can become a hundred in memory, so its size alone bounds too little.
const MAX_QUERY_STATEMENTS: usize = 1_000_000;
/// What a statement in a trigger's body, or the body's end, begins with.
const TRIGGER_BODY_WORDS: &[&str] =
    &["select", "insert", "update", "delete", "replace", "with", "values", "end"];

struct Connection<'a> {
    gateway: &'a Gateway,
    responder: Responder<'a>,
    planner: Planner,
    commands: VecDeque<Command>,
    /// After an error, everything up to the next Sync is dropped.
    is_skipping: bool,
    /// The batch ends with a simple query, whose Sync is not the client's own.
    ends_with_query: bool,
    /// The pieces so far of a CREATE TRIGGER that psql has cut at its inner semicolons.
    partial_trigger: Option<String>,
}

pub(super) async fn converse(
    gateway: &Gateway,
    socket: &mut Socket,
    session: &Session,
    settings: Settings,
    client: Option<&Client>,
) -> Result<(), Hangup> {
    let mut connection = Connection {
        gateway,
        responder: Responder {
            socket,
            session,
            settings,
            client,
            has_copied_in: false,
            has_found_write: false,
            must_discard_temp: false,
            deadline: None,
        },
        planner: Planner::new(session.cell_name().to_string(), session.dialect()),
        commands: VecDeque::new(),
        is_skipping: false,
        ends_with_query: false,
        partial_trigger: None,
    };
    loop {
        connection.read_batch().await?;
        connection.answer_batch().await?;
        connection.responder.socket.flush().await?;
    }
}

/// Whether `sql` is one statement with its semicolon, and is not the END of a trigger.
fn is_whole_body_statement(sql: &str) -> bool {
    let first_end = lexer::tokens(sql).find(|token| token.text == ";").map(|token| token.end());
    first_end == Some(sql.len()) && lexer::tokens(sql).next().is_some_and(|first| !first.is("end"))
}

impl Connection<'_> {
    /// Reads until the client expects an answer, or there is a message's worth for the node.
    async fn read_batch(&mut self) -> Result<(), Hangup> {
        let mut bytes = 0;
        // A portal is described by its first rows, so that is not parted from the Execute behind it.
        while bytes < BATCH_BYTES || self.ends_with_lone_describe() {
            let is_idle = self.planner.transaction == Transaction::None && self.commands.is_empty();
            let is_in_block = !matches!(self.planner.transaction, Transaction::None | Transaction::Implicit);
            let idle_limit = self.responder.settings.idle_timeout.filter(|_| is_in_block && bytes == 0);
            let received = tokio::select! {
                biased;
                () = self.gateway.stopping.cancelled(), if is_idle => return Err(shutting_down()),
                received = self.responder.socket.receive() => received?,
                () = self.responder.session.rung(), if is_idle && !self.is_skipping => {
                    Box::pin(self.responder.pass_on_notifications()).await?;
                    self.responder.socket.flush().await?;
                    continue;
                }
                Some(()) = OptionFuture::from(idle_limit.map(tokio::time::sleep)) => {
                    let message = "terminating connection due to idle-in-transaction timeout";
                    return Err(Failure::new(sqlstate::IDLE_IN_TRANSACTION_TIMEOUT, message).into());
                }
            };
            bytes += received.bytes;
            if self.queue(received)? {
                break;
            }
        }
        Ok(())
    }

    fn ends_with_lone_describe(&self) -> bool {
        let mut last =
            self.commands.iter().rev().map(|command| matches!(command, Command::DescribePortal(_)));
        last.next() == Some(true) && last.next() != Some(true)
    }

    /// Returns whether the message ends a batch.
    fn queue(&mut self, received: Received) -> Result<bool, Hangup> {
        let garbled = || {
            Command::Invalid(Failure::new(
                sqlstate::CHARACTER_NOT_IN_REPERTOIRE,
                "invalid byte sequence for encoding \"UTF8\"",
            ))
        };
        self.ends_with_query = matches!(received.message, Frontend::Query(_));
        let command = match received.message {
            Frontend::Query(query) => {
                if received.is_garbled {
                    self.commands.push_back(garbled());
                } else {
                    self.queue_script(query.query);
                }
                Command::Sync
            }
            Frontend::Parse(_) if received.is_garbled => garbled(),
            Frontend::Parse(parse) => Command::Parse(parse),
            Frontend::Bind(bind) => Command::Bind(bind),
            Frontend::Describe(describe) => match describe.target_type {
                b'S' => Command::DescribeStatement(describe.name.unwrap_or_default()),
                _ => Command::DescribePortal(describe.name.unwrap_or_default()),
            },
            Frontend::Close(close) => match close.target_type {
                b'S' => Command::CloseStatement(close.name.unwrap_or_default()),
                _ => Command::ClosePortal(close.name.unwrap_or_default()),
            },
            Frontend::Execute(execute) => Command::Execute {
                portal: execute.name.unwrap_or_default(),
                max_rows: execute.max_rows.max(0) as u32,
            },
            Frontend::Sync(_) => Command::Sync,
            Frontend::Flush(_) => return Ok(true),
            // What a client had already sent for a COPY that has failed.
            Frontend::CopyData(_) | Frontend::CopyDone(_) | Frontend::CopyFail(_) => return Ok(false),
            Frontend::Terminate(_) => return Err(Hangup::Silent),
            _ => return Err(violation("unexpected message")),
        };
        let is_sync = matches!(command, Command::Sync);
        self.commands.push_back(command);
        Ok(is_sync)
    }

    fn queue_script(&mut self, mut sql: String) {
        let continues = self.partial_trigger.is_some();
        if let Some(mut start) = self.partial_trigger.take() {
            let fits = lexer::tokens(&sql).next().is_none_or(|first| first.is_any(TRIGGER_BODY_WORDS));
            if !fits || start.len() + sql.len() > MAX_VALUE_BYTES {
                let failure = Failure::new(
                    sqlstate::SYNTAX_ERROR,
                    "the CREATE TRIGGER before this statement has no END",
                );
                return self.commands.push_back(Command::Invalid(failure));
            }
            start.extend(["\n", &sql]);
            // The pieces so far are read again only if this one may end the trigger.
            if is_whole_body_statement(&sql) {
                self.partial_trigger = Some(start);
                return self.commands.push_back(Command::Simple(String::new()));
            }
            sql = start;
        }
        let dialect = self.planner.context.dialect;
        let mut statements: Vec<_> = lexer::split_in(dialect, &sql).take(MAX_QUERY_STATEMENTS + 1).collect();
        if statements.len() > MAX_QUERY_STATEMENTS {
            let message = format!("a query may have at most {MAX_QUERY_STATEMENTS} statements");
            return self
                .commands
                .push_back(Command::Invalid(Failure::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message)));
        }
        let is_psql = dialect.is_sqlite() && self.responder.settings.get("application_name") == Ok("psql");
        if is_psql
            && matches!(statements[..], [only] if only.ends_with(';') && lexer::ends_inside_trigger(only))
        {
            self.partial_trigger = statements.pop().map(str::to_owned);
            if !continues {
                self.responder
                    .notify("NOTICE", &Failure::new("00000", "reading the trigger's body up to its END"));
            }
        }
        if statements.is_empty() {
            statements.push("");
        }
        self.commands.extend(statements.into_iter().map(|text| Command::Simple(text.to_owned())));
    }

    async fn answer_batch(&mut self) -> Result<(), Hangup> {
        let mut ends_with_sync = matches!(self.commands.back(), Some(Command::Sync));
        loop {
            if self.is_skipping {
                self.commands.clear();
                self.commands.extend(ends_with_sync.then_some(Command::Sync));
                self.is_skipping = !ends_with_sync;
            }
            if self.commands.is_empty() {
                return Ok(());
            }
            let settings = &self.responder.settings;
            (self.planner.is_read_only, self.planner.has_local_settings) =
                (settings.is_read_only, settings.has_local());
            self.planner.context.zone = settings.text_form.zone.clone();
            let failed = self.responder.run(self.planner.plan(&mut self.commands)).await?;
            self.planner.may_have_written |= std::mem::take(&mut self.responder.has_found_write);
            if std::mem::take(&mut self.responder.has_copied_in) && !self.ends_with_query {
                // The client sends another Sync after its data.
                self.commands.retain(|command| !matches!(command, Command::Sync));
                ends_with_sync = false;
            }
            if let Some(steps) = failed {
                self.is_skipping = true;
                if self.planner.fail(steps)
                    && let Some(mut outcome) = self.responder.session.roll_back().await?
                {
                    self.responder.take_asides(&mut outcome);
                }
            }
        }
    }
}
