//! Calls of the functions and procedures that users have made, and `DO`.

use std::sync::Arc;

use dunlin_pg_values::{NO_MODIFIER, Result, Type, bail, error, unsupported};

use super::overload::{Instance, Signature, choose};
use super::scope::Clause;
use super::{Binder, Body, Coercion, Compiled, Definition, Output};
use crate::catalog::{
    Context, Declared, Language, Mode, Name, Named, Parameter, Routine, RowShape, Stability,
};
use crate::expr::{Expr, Op};
use crate::functions::{self, Volatility};
use crate::parse::{self, Ast, all, each, pb, present, required, strings};
use crate::routine::{Callee, Inline, Reach};

/// A call's arguments, each with the name that it was given by, if any.
pub(super) struct Given<'a> {
    pub args: Vec<Expr>,
    pub names: Vec<Option<&'a str>>,
    /// The last argument is the array of a variadic parameter.
    pub is_spread: bool,
}

/// A routine or a built-in function that could take the arguments, if their types suit.
struct Candidate<'a> {
    routine: Option<&'a Arc<Routine>>,
    /// For each argument, the type that it has to have, and the place of its parameter.
    types: Vec<Type>,
    places: Vec<usize>,
    /// The last arguments are the elements of a variadic parameter.
    is_gathering: bool,
    /// The place of its schema on the search path.
    rank: usize,
}

impl Signature for &Candidate<'_> {
    fn parameter(self, place: usize) -> Type {
        self.types[place]
    }
}

impl<'a> Candidate<'a> {
    fn of(routine: &'a Arc<Routine>, rank: usize, given: &Given<'_>) -> Option<Self> {
        // `CALL` has a place for each output too.
        let taken =
            routine.parameters.iter().enumerate().filter(|(_, own)| own.is_input() || routine.is_procedure);
        let taken: Vec<(usize, &Parameter)> = taken.collect();
        let variadic = taken.last().filter(|(_, last)| last.mode == Mode::Variadic && !given.is_spread);
        let variadic = variadic.filter(|_| given.args.len() >= taken.len());
        if variadic.is_some() && given.names.iter().any(Option::is_some) {
            return None;
        }
        let (mut types, mut places) = (Vec::new(), Vec::new());
        for (number, name) in given.names.iter().enumerate() {
            let &(place, parameter) = match name {
                Some(name) => taken.iter().find(|(place, own)| own.name == *name && !places.contains(place)),
                None => taken.get(number).or(variadic),
            }?;
            types.push(match parameter.ty.declared.ty {
                ty if variadic.is_none() || parameter.mode != Mode::Variadic => ty,
                Type::ANYARRAY => Type::ANYELEMENT,
                Type::ANYCOMPATIBLEARRAY => Type::ANYCOMPATIBLE,
                ty => ty.element()?,
            });
            places.push(place);
        }
        let is_complete = taken.iter().all(|(place, own)| places.contains(place) || own.default.is_some());
        is_complete.then_some(Self {
            routine: Some(routine),
            types,
            places,
            is_gathering: variadic.is_some(),
            rank,
        })
    }
}

/// The fields of the records that a routine returns, if they are known. `resolve` gives a polymorphic type's meaning.
pub fn result_shape(
    context: &Context<'_>,
    routine: &Routine,
    resolve: impl Fn(Type) -> Result<Type>,
) -> Result<Option<Arc<RowShape>>> {
    if !routine.has_record_of_outputs() {
        return routine.result.row_of.map(|relation| context.catalog.shape(relation)).transpose();
    }
    let field = |(output, number): (&Parameter, usize)| {
        let name = if output.name.is_empty() { format!("column{number}") } else { output.name.clone() };
        Ok((name, Declared { ty: resolve(output.ty.declared.ty)?, ..output.ty.declared }))
    };
    let fields = routine.outputs().zip(1..).map(field).collect::<Result<Vec<_>>>()?;
    Ok(Some(RowShape::new(fields.iter().map(|(name, declared)| (&name[..], *declared))).into()))
}

impl<'a> Binder<'a> {
    pub(super) fn given<'c>(&mut self, call: &'c pb::FuncCall) -> Result<Given<'c>> {
        let mut given = Given { args: Vec::new(), names: Vec::new(), is_spread: call.func_variadic };
        for arg in each(&call.args) {
            let (name, value) = match arg {
                Ast::NamedArgExpr(named) => (Some(&named.name[..]), required(&named.arg)?),
                value => (None, value),
            };
            match name {
                _ if given.args.len() >= functions::MAX_ARGUMENTS => {
                    return Err(super::overload::too_many_arguments());
                }
                Some(name) if given.names.contains(&Some(name)) => {
                    bail!(SYNTAX_ERROR, "argument name \"{name}\" used more than once")
                }
                None if given.names.last().is_some_and(Option::is_some) => {
                    bail!(SYNTAX_ERROR, "positional argument cannot follow named argument")
                }
                _ => given.names.push(name),
            }
            given.args.push(self.bind(value)?);
        }
        Ok(given)
    }

    /// The routine of this name that suits the arguments. `None` if a built-in function suits them better.
    fn chosen(&self, name: &Name<'_>, given: &Given<'_>) -> Result<Option<Candidate<'a>>> {
        let routines = self.context.routines(name).into_iter();
        let mut all: Vec<Candidate<'a>> =
            routines.filter_map(|(rank, routine)| Candidate::of(routine, rank + 1, given)).collect();
        all.retain(|candidate| self.has_rows_for(candidate, given));
        let is_plain = !given.is_spread && given.names.iter().all(Option::is_none);
        if is_plain && name.schema.as_deref().is_none_or(|schema| schema == "pg_catalog") {
            all.extend(
                functions::named(&name.name).iter().filter(|builtin| builtin.takes(given.args.len())).map(
                    |builtin| {
                        let types = (0..given.args.len()).map(|place| builtin.parameter(place)).collect();
                        Candidate { routine: None, types, places: Vec::new(), is_gathering: false, rank: 0 }
                    },
                ),
            );
        }
        // Of those that take the same types, one hides the others if it is earlier on the path, or if they are variadic.
        all.sort_by(|one, other| {
            (&one.types, one.rank, one.is_gathering).cmp(&(&other.types, other.rank, other.is_gathering))
        });
        let types: Vec<Type> = given.args.iter().map(|arg| arg.ty).collect();
        let alike: Vec<&[Candidate<'a>]> = all.chunk_by(|one, other| one.types == other.types).collect();
        let best = choose(alike.iter().map(|alike| &alike[0]), &types, false);
        let place = match best[..] {
            [only] => present(all.iter().position(|candidate| std::ptr::eq(candidate, only)))?,
            _ => return Err(self.unresolved(&name.name, &types, best.is_empty())),
        };
        let is_tied = |next: &Candidate<'_>| {
            let best = &all[place];
            next.routine.is_some()
                && (&next.types, next.rank, next.is_gathering) == (&best.types, best.rank, best.is_gathering)
        };
        if all.get(place + 1).is_some_and(is_tied) {
            return Err(self.unresolved(&name.name, &types, false));
        }
        Ok(Some(all.swap_remove(place)).filter(|candidate| candidate.routine.is_some()))
    }

    /// All rows have the type `record` here, so the row of one table is told from that of another by its fields' names.
    fn has_rows_for(&self, candidate: &Candidate<'_>, given: &Given<'_>) -> bool {
        given.args.iter().zip(&candidate.places).all(|(arg, &place)| {
            let relation = candidate.routine.and_then(|routine| routine.parameters[place].ty.row_of);
            let shape = relation.and_then(|relation| self.context.catalog.shape(relation).ok());
            shape.zip(self.fields_of(arg)).is_none_or(|(shape, fields)| {
                let is_anonymous =
                    fields.iter().zip(1..).all(|(field, number)| field.name == format!("f{number}"));
                fields.len() == shape.fields.len()
                    && (is_anonymous
                        || fields.iter().zip(shape.fields.iter()).all(|(one, other)| one.name == other.name))
            })
        })
    }

    /// Returns the arguments if a built-in function is to get them.
    pub(super) fn routine_call(
        &mut self,
        name: &Name<'_>,
        given: Given<'_>,
    ) -> Result<std::result::Result<Expr, Vec<Expr>>> {
        match self.chosen(name, &given)? {
            Some(candidate) => self.call_candidate(name, &candidate, given.args, false).map(Ok),
            None => Ok(Err(given.args)),
        }
    }

    fn call_candidate(
        &mut self,
        name: &Name<'_>,
        candidate: &Candidate<'_>,
        args: Vec<Expr>,
        is_call: bool,
    ) -> Result<Expr> {
        let routine = present(candidate.routine)?;
        if routine.is_procedure != is_call {
            let hint =
                if is_call { "To call a function, use SELECT." } else { "To call a procedure, use CALL." };
            return Err(error!(WRONG_OBJECT_TYPE, "{name} is a {}", routine.kind_name()).hint(hint));
        } else if routine.is_trigger() {
            bail!(FEATURE_NOT_SUPPORTED, "trigger functions can only be called as triggers");
        }
        self.context.note_routine(name, routine.named.oid);
        let types: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        let instance = Instance::of(candidate, &types).unwrap_or_default();
        let mut by_place = vec![Vec::new(); routine.parameters.len()];
        for ((arg, &place), &ty) in args.into_iter().zip(&candidate.places).zip(&candidate.types) {
            let domain = routine.parameters[place].ty.declared.domain;
            let target = Declared { ty: instance.resolve(ty)?, modifier: NO_MODIFIER, domain };
            by_place[place].push(self.convert(arg, target, Coercion::Implicit, |from, to| {
                error!(CANNOT_COERCE, "could not convert type {from} to {to}")
            })?);
        }
        let (mut args, mut written) = (Vec::new(), 0);
        for (parameter, mut given) in
            routine.parameters.iter().zip(by_place).filter(|(own, _)| own.is_input())
        {
            written = if given.is_empty() { written } else { args.len() + 1 };
            let declared =
                Declared { ty: instance.resolve(parameter.ty.declared.ty)?, ..parameter.ty.declared };
            args.push(match &parameter.default {
                Some(default) if given.is_empty() => {
                    let default = Definition::default(declared).compile(&self.context, default)?;
                    self.note_calls_in(&default);
                    default
                }
                _ if candidate.is_gathering && parameter.mode == Mode::Variadic => {
                    Expr::new(declared.ty, Op::Array, given)
                }
                _ => present(given.pop())?,
            });
        }
        let reach = Reach::of_stored(&self.context, routine)?;
        let callee = Callee {
            oid: routine.named.oid,
            volatility: match routine.attributes.stability {
                Stability::Immutable if !reach.may_write => Volatility::Immutable,
                Stability::Stable if !reach.may_write => Volatility::Stable,
                _ => Volatility::ChangesSession,
            },
            reach,
            returns_set: routine.returns_set,
            shape: result_shape(&self.context, routine, |ty| instance.resolve(ty))?,
            column: routine.outputs().next().map(|only| only.name.clone()).filter(|name| !name.is_empty()),
            written,
        };
        self.note_call(callee.volatility, reach);
        Ok(Expr::new(instance.resolve(routine.result.declared.ty)?, Op::Routine(callee.into()), args))
    }

    fn note_call(&mut self, volatility: Volatility, reach: Reach) {
        self.calls_reader |= volatility <= Volatility::Stable && reach.may_read;
        self.routines_called = self.routines_called.max(Some(volatility));
        self.effects.changes_session |=
            volatility >= Volatility::ChangesSession || reach.may_wait || reach.may_notify;
        self.effects.may_write |= reach.may_write;
        self.effects.may_wait |= reach.may_wait;
    }

    /// Notes the calls in an expression that was compiled elsewhere.
    pub(super) fn note_calls_in(&mut self, expr: &Expr) {
        for part in expr.parts() {
            match &part.op {
                Op::Routine(callee) => self.note_call(callee.volatility, callee.reach),
                Op::Call(function) => self.note_effects(function.name, function.volatility),
                _ => {}
            }
        }
    }

    pub(super) fn procedure_call(&mut self, statement: &pb::CallStmt) -> Result<Compiled> {
        let call = present(statement.funccall.as_deref())?;
        let has_modifier = call.agg_star || call.agg_distinct || !call.agg_order.is_empty();
        parse::refuse([(has_modifier, "*, DISTINCT or ORDER BY in CALL")])?;
        let name = Name::new(&self.context, &strings(&call.funcname))?;
        let given = self.in_clause(Clause::Definition("CALL argument"), |binder| binder.given(call))?;
        let Some(candidate) = self.chosen(&name, &given)? else {
            bail!(WRONG_OBJECT_TYPE, "{name} is not a procedure")
        };
        let parameters = present(candidate.routine)?.parameters.iter().enumerate();
        let variable = |place: usize| {
            let arg = &given.args[candidate.places.iter().position(|own| *own == place)?];
            if let Op::Parameter(number) = arg.op { Some(number) } else { None }
        };
        let outputs =
            parameters.filter(|(_, own)| own.is_output()).map(|(place, _)| variable(place)).collect();
        let call = self.call_candidate(&name, &candidate, given.args, true)?;
        let column = |field: &dunlin_pg_values::Field| Output {
            name: field.name.clone(),
            ty: field.ty,
            modifier: NO_MODIFIER,
            origin: (0, 0),
        };
        let columns = self.fields_of(&call).map(|fields| fields.iter().map(column).collect());
        Ok(self.finish(Body::Call { call, outputs }, columns))
    }

    pub(super) fn inline_code(&mut self, statement: &pb::DoStmt) -> Result<Compiled> {
        let option = |name: &str| {
            let option = all!(DefElem in &statement.args).find(|option| option.defname == name)?;
            parse::literal(parse::child(&option.arg)?)
        };
        if let Some(language) = option("language").filter(|language| language != "plpgsql") {
            return Err(unsupported(format_args!("DO in the language \"{language}\"")));
        }
        let routine = Routine {
            named: Named { name: "inline_code_block".into(), ..Named::default() },
            is_procedure: false,
            language: Language::Plpgsql,
            parameters: Vec::new(),
            result: Type::VOID.into(),
            returns_set: false,
            body: option("as").ok_or_else(|| error!(SYNTAX_ERROR, "no inline code specified"))?,
            attributes: Default::default(),
        };
        self.note_call(Volatility::ChangesSession, Reach::of(&self.context, &routine)?);
        self.count_nodes(routine.body.len() / 4)?;
        let inline = Inline::new(&self.context, routine)?;
        Ok(self.finish(Body::Inline(inline.into()), None))
    }
}
