//! Takes a format string apart at compile time, so that plain `{}` needs no `core::fmt`.
//!
//! Depend on `rlog-rs`, whose macros call this one.

mod template;

use proc_macro::{Delimiter, Group, Ident, Punct, Spacing, Span, TokenStream, TokenTree};

use template::Piece;

/// `message!($crate, "format", arguments...)` is a closure that appends what `format!` would give to
/// an `rlog::__private::Message`. The arguments are evaluated and borrowed at once.
///
/// Anything but plain placeholders, each positional argument used once and in order, is left to
/// `format_args!`. So is every mistake, which therefore gets the compiler's own message.
#[doc(hidden)]
#[proc_macro]
pub fn message(input: TokenStream) -> TokenStream {
    let tokens: Vec<_> = input.into_iter().collect();
    let mut parts = tokens.split(|token| matches!(token, TokenTree::Punct(comma) if *comma == ','));
    let root: TokenStream = parts.next().unwrap_or_default().iter().cloned().collect();
    let arguments: Vec<&[TokenTree]> = parts.filter(|part| !part.is_empty()).collect();
    let (values, body) = in_pieces(&arguments).unwrap_or_else(|| whole(&arguments));

    let names = (0..values.len()).map(|index| code(&format!("value{index},"))).collect();
    let values = values
        .into_iter()
        .flat_map(|value| [code("&"), group(Delimiter::Parenthesis, value), code(",")])
        .collect();
    let closure =
        [code("move |out: &mut"), root, code("::__private::Message|"), group(Delimiter::Brace, body)];
    let arm = [group(Delimiter::Parenthesis, names), code("=>")].into_iter().chain(closure).collect();
    [code("match"), group(Delimiter::Parenthesis, values), group(Delimiter::Brace, arm)].into_iter().collect()
}

/// The values to borrow, and statements that append the pieces one by one.
fn in_pieces(arguments: &[&[TokenTree]]) -> Option<(Vec<TokenStream>, TokenStream)> {
    let (format, positional) = arguments.split_first()?;
    let [TokenTree::Literal(format)] = &unwrapped(format)[..] else { return None };
    if positional.iter().any(|argument| is_named(argument)) {
        return None;
    }
    let mut positional = positional.iter();
    let (mut values, mut body) = (Vec::new(), TokenStream::new());
    for piece in template::parse(&format.to_string())? {
        let (value, span): (TokenStream, _) = match piece {
            Piece::Text(source) => {
                body.extend(code(&format!("out.literal(\"{source}\");")));
                continue;
            }
            Piece::Next => {
                let argument = positional.next()?;
                (argument.iter().cloned().collect(), unwrapped(argument).first()?.span())
            }
            // The literal's span makes the name mean what it means where the literal was written.
            Piece::Captured(name) => {
                (TokenTree::from(Ident::new_raw(&name, format.span())).into(), format.span())
            }
        };
        // A value without `Display` is then reported at the argument.
        let name = Ident::new(&format!("value{}", values.len()), Span::mixed_site().located_at(span));
        body.extend([
            code("out.display"),
            group(Delimiter::Parenthesis, TokenTree::from(name).into()),
            code(";"),
        ]);
        values.push(value);
    }
    positional.next().is_none().then_some((values, body))
}

/// One `format_args!` to borrow, and the statement that appends it.
fn whole(arguments: &[&[TokenTree]]) -> (Vec<TokenStream>, TokenStream) {
    let listed = arguments.iter().flat_map(|argument| {
        let tokens = if is_named(argument) { unwrapped(argument) } else { argument.to_vec() };
        tokens.into_iter().chain([Punct::new(',', Spacing::Alone).into()])
    });
    let call = [code("::core::format_args!"), group(Delimiter::Parenthesis, listed.collect())];
    (vec![call.into_iter().collect()], code("out.format(*value0);"))
}

/// The tokens inside the invisible groups that `macro_rules!` puts around an expression.
fn unwrapped(tokens: &[TokenTree]) -> Vec<TokenTree> {
    match tokens {
        [TokenTree::Group(group)] if group.delimiter() == Delimiter::None => {
            unwrapped(&group.stream().into_iter().collect::<Vec<_>>())
        }
        _ => tokens.to_vec(),
    }
}

/// Whether an argument is `name = value`.
fn is_named(argument: &[TokenTree]) -> bool {
    match &unwrapped(argument)[..] {
        [_, TokenTree::Punct(first), TokenTree::Punct(second), ..] if *second == '=' && *first == '=' => {
            false
        }
        [TokenTree::Ident(_) | TokenTree::Group(_), TokenTree::Punct(equals), ..] => *equals == '=',
        _ => false,
    }
}

/// Tokens of our own, whose variables no caller's code can see or shadow.
fn code(source: &str) -> TokenStream {
    let tokens = source.parse::<TokenStream>().unwrap_or_default().into_iter();
    tokens.map(hygienic).collect()
}

fn hygienic(mut token: TokenTree) -> TokenTree {
    if let TokenTree::Group(inner) = &token {
        token = Group::new(inner.delimiter(), inner.stream().into_iter().map(hygienic).collect()).into();
    }
    token.set_span(Span::mixed_site());
    token
}

fn group(delimiter: Delimiter, tokens: TokenStream) -> TokenStream {
    TokenTree::from(Group::new(delimiter, tokens)).into()
}
