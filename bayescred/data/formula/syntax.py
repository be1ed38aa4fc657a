"""Python's syntax tree for one factor, such as log(`sum insured`). Nothing is evaluated here."""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bayescred.errors import DataError, LimitError

MAX_DEPTH = 300  # Python itself cannot print a tree that is much deeper

# Text in which brackets and operators mean nothing: quoted names, strings, escapes and comments.
QUOTED = re.compile(
    r"""(?P<name>`(?:\\.|[^`\\])*+`|`[^`]*+`)
      | (?P<string>'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+")
      | \\. | \#[^\n]*""",
    re.VERBOSE | re.DOTALL,
)
# x^2 and x^(1/3) are powers. Between flags, and in flag ^ 1, the caret is Python's exclusive or.
_CARET_POWER = re.compile(r"\^(?!\s*1(?![\d.]))(?=\s*-?\s*[\d.]|\s*\([-\d./\s]+\))")
_ALIAS = "_quoted_"


@dataclass(frozen=True)
class Names:
    """What the names in a formula can mean. `scope` is None for a formula from a file."""

    columns: Collection[object]
    scope: Mapping[str, object] | None
    plain: bool  # the reading rule `plain_formulaic`

    def is_taken(self, name: str) -> bool:
        return name in self.columns or name in (self.scope or {})

    def is_own_function(self, name: str) -> bool:
        return callable((self.scope or {}).get(name))


def is_plain(name: str) -> bool:
    """Whether Python reads the name as it is written."""
    unchanged = unicodedata.normalize("NFKC", name) == name
    return name.isidentifier() and not keyword.iskeyword(name) and unchanged


def written(name: str) -> str:
    """A column's name as a formula spells it."""
    return name if is_plain(name) else f"`{name}`"


def name_of(node: ast.Name) -> str:
    """A Name keeps its back-quotes, so that the tree prints as the formula is written."""
    return node.id[1:-1] if node.id.startswith("`") else node.id


def alias(name: str) -> str:
    """An identifier that stands for any name, and for no other."""
    return _ALIAS + name.encode(errors="surrogatepass").hex()


def dotted(node: ast.AST) -> str | None:
    """`log` or `np.log`, if the node is no more than that."""
    if isinstance(node, ast.Attribute):
        owner = dotted(node.value)
        return owner and f"{owner}.{node.attr}"
    return name_of(node) if isinstance(node, ast.Name) else None


def shown(text: str) -> str:
    """Text for a message, cut short if it is long."""
    return repr(text if len(text) <= 200 else text[:200] + "...")


def text_of(tree: ast.AST) -> str:
    return ast.unparse(tree).replace("\n", " ")


def parse(source: str, names: Names) -> ast.expr:
    quoted: dict[str, str] = {}
    try:
        tree = _tree(_python(source, names, quoted, keywords=False))
    except SyntaxError:
        try:
            tree = _tree(_python(source, names, quoted, keywords=True))
        except SyntaxError:
            raise DataError(
                f"Cannot read {shown(source)} in the formula. {_remedy(source, names)}"
            ) from None
    for node in ast.walk(tree):
        # A name that is quoted once is quoted throughout, as Formulaic prints it.
        if isinstance(node, ast.Name) and (node.id in quoted or alias(node.id) in quoted):
            node.id = f"`{quoted.get(node.id, node.id)}`"
        elif isinstance(node, ast.keyword) and node.arg in quoted:
            node.arg = quoted[node.arg]
    return tree


def _python(source: str, names: Names, quoted: dict[str, str], keywords: bool) -> str:
    """The source as Python can read it, with each awkward name entered in `quoted`."""

    def stand_in(name: str) -> str:
        quoted[alias(name)] = name
        return f" {alias(name)} "

    def word(match: re.Match[str]) -> str:
        name = match[0]
        if keyword.iskeyword(name):
            # With no table yet, as on the command line, a keyword may still be a column.
            is_column = keywords and (name in names.columns or not names.columns)
        else:
            is_column = name in names.columns and name.isidentifier() and not is_plain(name)
        return stand_in(name) if is_column else name

    def code(text: str) -> str:
        if names.plain:
            return text
        text = _CARET_POWER.sub("**", text).replace("%in%", "@")
        return re.sub(r"\w+", word, re.sub(r"\bas\.(?=[a-z]+\s*\()", "as_", text))

    parts, end = [], 0
    for match in QUOTED.finditer(source):
        parts.append(code(source[end : match.start()]))
        parts.append(stand_in(match[0][1:-1]) if match["name"] else match[0])
        end = match.end()
    return "".join([*parts, code(source[end:])]).strip()


def _tree(code: str) -> ast.expr:
    too_deep = LimitError(
        f"A factor of the formula is nested too deeply; the limit is {MAX_DEPTH} operations. "
        "Compute it as a column of the table."
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            tree = ast.parse(code, mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep from None
    except SyntaxError as error:
        if "too many nested" in str(error):
            raise too_deep from None
        raise
    layer: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
        if not layer:
            return tree
    raise too_deep


def unquoted_header(text: str, names: Names) -> str | None:
    """The remedy, if the text holds a header that needs back-quotes and lacks them."""
    bare = QUOTED.sub("\0", text)
    headers = [c for c in names.columns if isinstance(c, str) and c.strip() and c in bare]
    for header in sorted(headers, key=len, reverse=True):
        is_word = re.fullmatch(r"[^\W\d][\w.]*|[\d.]+", header)
        if not is_word and re.search(rf"(?<!\w){re.escape(header)}(?!\w)", bare):
            return f"Put the column's name in backticks: `{header}`."
    return None


def _remedy(source: str, names: Names) -> str:
    bare = QUOTED.sub("", source)
    if remedy := unquoted_header(source, names):
        return remedy
    if re.search(r"!(?!=)|&&|\|\|", bare):
        return "Write 'not', 'and' and 'or' as ~, & and |, as in I(~garaged & (age < 25))."
    if "$" in bare:
        return "Name the column alone, without its table and '$'."
    return "Check its brackets and commas, and put a name with spaces in backticks: `sum insured`."
