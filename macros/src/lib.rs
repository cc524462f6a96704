//! Takes a format string apart at compile time, so that plain `{}` needs no `core::fmt`.
//!
//! Depend on `rlog-rs`, whose macros call this one.

mod template;
mod tokens;

use proc_macro::Delimiter::{Brace, Parenthesis};
use proc_macro::{Group, Ident, Literal, Span, TokenStream, TokenTree};

use template::{Argument, Piece, Style};
use tokens::{awaits, code, contents, group, has_named, joined, whole};

/// `message!($crate (emit) [fields] ("format", arguments...))` calls `emit` with the fields and a
/// closure that appends what `format!` would give to an `rlog::__private::Message`.
///
/// The caller's expressions are only ever passed on inside the groups that they came in: taken
/// apart and put together again, a `$e:expr` among them would lose its precedence. So the arguments
/// are split by `__arguments!`, which comes back here with `[(argument)...]` added.
///
/// Named arguments, unusual format strings and every mistake are left to `format_args!`.
#[doc(hidden)]
#[proc_macro]
pub fn message(input: TokenStream) -> TokenStream {
    let mut input = input.into_iter();
    let root: TokenStream = input.next().into_iter().collect();
    let groups = groups(input);
    let [emit, fields, message, split @ ..] = &groups[..] else { return TokenStream::new() };
    let writer = match (template(message), split) {
        (Some(_), []) => {
            let again = group(Parenthesis, [emit, fields, message, message].map(whole));
            return joined([root, code("::__arguments!"), again]);
        }
        (Some(template), [arguments]) => in_pieces(template, arguments),
        _ => None,
    };
    let closure = writer.unwrap_or_else(|| in_one_piece(message)).closure(root);

    let call = |closure| {
        joined([emit.stream(), group(Parenthesis, [code("&"), whole(fields), code(", &"), closure])])
    };
    if fields.stream().is_empty() || (awaits(message) && !awaits(fields)) {
        // The fields' values are not `Send`, so none may exist while the message awaits.
        let arm = group(Brace, [code("__rlog_message =>"), call(code("__rlog_message"))]);
        joined([code("match"), closure, arm])
    } else {
        call(closure)
    }
}

fn groups(tokens: impl IntoIterator<Item = TokenTree>) -> Vec<Group> {
    let as_group = |token| if let TokenTree::Group(group) = token { Some(group) } else { None };
    tokens.into_iter().filter_map(as_group).collect()
}

/// The pieces of a message's format string, and where that stands.
fn template(message: &Group) -> Option<(Vec<Piece>, Span)> {
    let tokens = contents(message);
    let format = match &tokens[..] {
        [TokenTree::Literal(format)] => format,
        [TokenTree::Literal(format), TokenTree::Punct(comma), ..] if *comma == ',' => format,
        _ => return None,
    };
    if has_named(&tokens) {
        return None;
    }
    Some((template::parse(&format.to_string())?, format.span()))
}

/// The values that a message borrows, and the statements that append it.
struct Writer {
    values: Vec<(TokenStream, Span)>,
    body: TokenStream,
}

impl Writer {
    /// The variable that holds a value. A trait that the value lacks is reported at the value.
    fn variable(&self, index: usize) -> Option<TokenStream> {
        let span = Span::mixed_site().located_at(self.values.get(index)?.1);
        Some(TokenTree::from(Ident::new(&format!("__rlog_value{index}"), span)).into())
    }

    fn closure(self, root: TokenStream) -> TokenStream {
        let names = (0..self.values.len()).map(|index| code(&format!("__rlog_value{index},")));
        let values = self.values.into_iter().flat_map(|(value, _)| [code("&"), value, code(",")]);
        let closure = [code("=> move |__rlog_out: &mut"), root, code("::__private::Message|")];
        let arm = [group(Parenthesis, names), joined(closure), group(Brace, [self.body])];
        joined([code("match"), group(Parenthesis, values), group(Brace, arm)])
    }
}

/// `None` unless the placeholders use each argument, and no other.
fn in_pieces((pieces, format): (Vec<Piece>, Span), arguments: &Group) -> Option<Writer> {
    let place = |argument: &Group| contents(argument).first().map_or(format, TokenTree::span);
    let values = groups(arguments.stream()).iter().map(|value| (whole(value), place(value))).collect();
    let mut writer = Writer { values, body: TokenStream::new() };
    let mut used = vec![false; writer.values.len()];
    for piece in pieces {
        let (index, style) = match piece {
            Piece::Text(source) => {
                writer.body.extend(code(&format!("__rlog_out.literal(\"{source}\");")));
                continue;
            }
            Piece::Placeholder(Argument::Position(index), style) => {
                *used.get_mut(index)? = true;
                (index, style)
            }
            Piece::Placeholder(Argument::Captured(name), style) => {
                // The literal's span makes the name mean what it means where the literal was written.
                writer.values.push((TokenTree::from(Ident::new_raw(&name, format)).into(), format));
                (writer.values.len() - 1, style)
            }
        };
        let statement = append(writer.variable(index)?, style, format);
        writer.body.extend(statement);
    }
    (!used.contains(&false)).then_some(writer)
}

fn append(value: TokenStream, style: Style, format: Span) -> TokenStream {
    let (method, arguments) = match style {
        Style::Plain => ("display", value),
        Style::Rounded(places) => ("rounded", joined([value, code(&format!(", {places}"))])),
        Style::Other(options) => {
            let mut literal = Literal::string(&format!("{{:{options}}}"));
            literal.set_span(Span::mixed_site().located_at(format));
            let arguments = group(Parenthesis, [TokenTree::from(literal).into(), code(", *"), value]);
            ("format", joined([code("::core::format_args!"), arguments]))
        }
    };
    joined([code(&format!("__rlog_out.{method}")), group(Parenthesis, [arguments]), code(";")])
}

fn in_one_piece(message: &Group) -> Writer {
    Writer {
        values: vec![(joined([code("::core::format_args!"), whole(message)]), message.span())],
        body: code("__rlog_out.format(*__rlog_value0);"),
    }
}
