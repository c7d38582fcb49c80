"""Running a function block of Structured Text: a real grammar parses it, and its tree becomes Python.

It takes only the core of the second edition, and is as strict about types, bounds and names as a compiler.
"""

import re

import numpy as np
import tree_sitter
import tree_sitter_iec61131_3_st

ZEROS = {"BOOL": "False", "DINT": "0", "LREAL": "0.0"}
OPERATORS = {"AND": "&", "OR": "|", "=": "==", "<>": "!="}
COMPARISONS = ("=", "<>", "<", ">", "<=")


class Bounded(list):
    """Python would take a negative index."""

    def __getitem__(self, k):
        assert k >= 0
        return list.__getitem__(self, k)


class Block:
    """Its variables are in ``variables``, in lower case. Call it for one cycle."""

    def __init__(self, text):
        root = (
            tree_sitter.Parser(tree_sitter.Language(tree_sitter_iec61131_3_st.language()))
            .parse(text.encode("ascii"))
            .root_node
        )
        assert not root.has_error
        (block,) = [one for one in root.named_children if one.type != "comment"]
        self.types, self.fixed, self.variables = (
            {},
            set(),
            {"sel": lambda g, a, b: b if g else a, "Bounded": Bounded},
        )
        for section in (one for one in block.named_children if one.type.startswith("var_")):
            for one in (one for one in section.named_children if one.type == "variable_declaration"):
                self._declare(one, section.type == "var_input" or section.text.startswith(b"VAR CONSTANT"))
        self.code = compile(
            "\n".join(self._statements(block.children_by_field_name("body"))), "block", "exec"
        )

    def __call__(self, **pins):
        for name, value in pins.items():
            assert np.shape(value) == np.shape(self.variables[name])
            self.variables[name] = Bounded(value) if np.ndim(value) else value
        exec(self.code, self.variables)

    def _declare(self, node, is_fixed):
        name, kind = self._name(node.child_by_field_name("names")), node.child_by_field_name("type")
        assert name not in self.types and re.fullmatch(r"[a-z](_?[a-z0-9])*", name) and len(name) <= 32
        found = re.fullmatch(r"(?:ARRAY\[0\.\.(\d+)\] OF )?(BOOL|DINT|L?REAL)", kind.text.decode())
        count, kind = (
            found[1] and int(found[1]) + 1,
            found[2].replace("LREAL", "REAL").replace("REAL", "LREAL"),
        )
        self.types[name], self.fixed = (kind, bool(count)), self.fixed | ({name} if is_fixed else set())
        values = [ZEROS[kind]] * (count or 1)
        if stated := node.text.decode().partition(":=")[2]:
            values = re.findall(r"[^\s\[\],;]+", stated)
            form = r"-?\d+" if kind == "DINT" else r"-?\d+\.\d+(E-?\d+)?"
            assert len(values) == (count or 1) and all(re.fullmatch(form, one) for one in values)
        values = eval(f"[{', '.join(values)}]")
        self.variables[name] = Bounded(values) if count else values[0]

    def _name(self, node):
        return node.text.decode().lower()

    def _statements(self, nodes):
        lines = []
        for node in (one for one in nodes if one.type not in ("empty_statement", "comment")):
            part = node.child_by_field_name
            if node.type == "assignment_statement":
                left, kind = self._expression(part("left"))
                assert left.partition("[")[0] not in self.fixed
                lines.append(f"{left} = {self._typed(part('right'), kind)}")
                continue
            if node.type == "for_statement":
                k, first, last = (self._typed(part(key), "DINT") for key in ("control", "start", "end"))
                heading, inner = f"for {k} in range({first}, {last} + 1):", "body"
            else:
                assert node.type == "if_statement" and b"ELS" not in node.text
                heading, inner = f"if {self._typed(part('condition'), 'BOOL')}:", "consequence"
            body = self._statements(node.children_by_field_name(inner))
            assert body
            lines += [heading, *(f" {line}" for line in body)]
        return lines

    def _typed(self, node, kind):
        text, found = self._expression(node)
        assert found == kind, f"{node.text} is {found}, not {kind}"
        return text

    def _expression(self, node):
        part, text = node.child_by_field_name, node.text.decode()
        match node.type:
            case "identifier":
                kind, is_array = self.types[self._name(node)]
                assert not is_array
                return self._name(node), kind
            case "index_expression":
                kind, is_array = self.types[name := self._name(part("object"))]
                assert is_array
                return f"{name}[{self._typed(part('index'), 'DINT')}]", kind
            case "integer_literal" | "real_literal":
                return text, "DINT" if node.type == "integer_literal" else "LREAL"
            case "boolean_literal":
                return text.capitalize(), "BOOL"
            case "parenthesized_expression":
                return self._expression(node.named_children[0])
            case "unary_expression":
                kind = "BOOL" if text.startswith("NOT") else "LREAL"
                return f"({'not ' if kind == 'BOOL' else '-'}{self._typed(part('operand'), kind)})", kind
            case "binary_expression":
                (left, kind), sign = self._expression(part("left")), part("operator").text.decode()
                assert (kind == "BOOL") == (sign in ("AND", "OR"))
                joined = f"({left} {OPERATORS.get(sign, sign)} {self._typed(part('right'), kind)})"
                return joined, "BOOL" if sign in COMPARISONS else kind
        name, given = self._name(part("function")), part("arguments").named_children
        kind = self._expression(given[-1])[1]
        kinds = {"sel": ["BOOL", kind, kind], "min": [kind] * 2, "max": [kind] * 2, "abs": [kind]}[name]
        return f"{name}({', '.join(self._typed(*pair) for pair in zip(given, kinds, strict=True))})", kind


class InST:
    """The calls of the exported Python controller with lost="predict", made to the function block."""

    def __init__(self, text):
        self.block = Block(text)
        self.names = {
            pin: [eval(name) for name in re.findall(rf"(?m)^   {pin}\[\d+\] is (.*)", text)]
            for pin in ("measured", "setpoints", "commands")
        }

    def step(self, measurements, setpoints=None, manual=None, applied=None, **pins):
        inputs, now = self.names["commands"], self.block.variables
        given = {
            "measured": [measurements.get(x, np.nan) for x in self.names["measured"]],
            "setpoints": [
                (setpoints or {}).get(y, own) for y, own in zip(self.names["setpoints"], now["c_setpoints"])
            ],
            "is_manual": [u in (manual or {}) for u in inputs],
            "manual": [(manual or {}).get(u, 0.0) for u in inputs],
            "applied": [(applied or {}).get(u, own) for u, own in zip(inputs, now["commands"])],
        }
        flags = {
            "has_setpoints": bool(setpoints),
            "has_applied": bool(applied),
            "predicts": True,
            "take_over": False,
        }
        self.block(**{key: own for key, own in given.items() if own}, **flags | pins)
        self.alarms = tuple(x for x, flag in zip(self.names["measured"], now["alarms"]) if flag)
        return dict(zip(inputs, now["commands"]))
