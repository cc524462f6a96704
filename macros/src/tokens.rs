//! Makes tokens, and looks into the caller's.

use proc_macro::{Delimiter, Group, Span, TokenStream, TokenTree};

/// Tokens of our own, whose variables no caller's code can see or shadow.
pub fn code(source: &str) -> TokenStream {
    source.parse::<TokenStream>().unwrap_or_default().into_iter().map(hygienic).collect()
}

fn hygienic(mut token: TokenTree) -> TokenTree {
    if let TokenTree::Group(inner) = &token {
        token = Group::new(inner.delimiter(), inner.stream().into_iter().map(hygienic).collect()).into();
    }
    token.set_span(Span::mixed_site());
    token
}

pub fn joined(parts: impl IntoIterator<Item = TokenStream>) -> TokenStream {
    parts.into_iter().collect()
}

pub fn group(delimiter: Delimiter, parts: impl IntoIterator<Item = TokenStream>) -> TokenStream {
    TokenTree::from(Group::new(delimiter, joined(parts))).into()
}

pub fn whole(group: &Group) -> TokenStream {
    TokenTree::from(group.clone()).into()
}

/// The tokens of `group`, without the invisible groups that `macro_rules!` puts around a fragment.
pub fn contents(group: &Group) -> Vec<TokenTree> {
    let open = |token| match token {
        TokenTree::Group(inner) if inner.delimiter() == Delimiter::None => contents(&inner),
        other => vec![other],
    };
    group.stream().into_iter().flat_map(open).collect()
}

pub fn awaits(group: &Group) -> bool {
    group.stream().into_iter().any(|token| match token {
        TokenTree::Group(inner) => awaits(&inner),
        TokenTree::Ident(word) => word.to_string() == "await",
        _ => false,
    })
}

/// Whether some argument may be `name = value`.
pub fn has_named(arguments: &[TokenTree]) -> bool {
    let is = |token: &TokenTree, mark: char| matches!(token, TokenTree::Punct(punct) if *punct == mark);
    arguments.windows(4).any(|run| is(&run[0], ',') && is(&run[2], '=') && !is(&run[3], '='))
}
