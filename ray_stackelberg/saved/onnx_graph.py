"""Edits of an exported ONNX graph, for what torch's exporter cannot state."""

from typing import Any

from ..errors import import_extra

PRODUCER = "ray-stackelberg"
#: Within a model: which rows have an answer, and the action before `fail_unless_known` has seen it.
IS_KNOWN, UNCHECKED = "is_known", "unchecked_action"


def broadcast_round(graph: Any, is_needed: bool) -> None:
    """`round` may then be one number for the whole batch. Unless it `is_needed`, it may also be left out."""
    from onnx import TensorProto, helper

    def constant(name: str, value: int) -> Any:
        return helper.make_node("Constant", [], [name], value_ints=[value])

    def branch(node: Any) -> Any:
        output = helper.make_tensor_value_info(node.output[0], TensorProto.INT64, None)
        return helper.make_graph([node], node.output[0], [], [output])

    for node in graph.node:
        node.input[:] = ["each_round" if name == "round" else name for name in node.input]
    # Only an optional input may leave its rank open. A needed one that is left out fails in the node of this name.
    given = next(each for each in graph.input if each.name == "round")
    given.type.CopyFrom(helper.make_optional_type_proto(helper.make_tensor_type_proto(TensorProto.INT64, None)))
    if is_needed:
        first = [helper.make_node("OptionalGetElement", ["round"], ["rounds"], "the input 'round' is required")]
    else:
        present = branch(helper.make_node("OptionalGetElement", ["round"], ["given_round"]))
        first = [
            helper.make_node("OptionalHasElement", ["round"], ["has_round"]),
            helper.make_node(
                "If", ["has_round"], ["rounds"], then_branch=present, else_branch=branch(constant("first_round", 0))
            ),
        ]
    first += [
        constant("any_length", -1),
        helper.make_node("Reshape", ["rounds", "any_length"], ["flat_round"]),
        helper.make_node("Shape", [graph.input[0].name], ["batch_size"], end=1),
        helper.make_node("Expand", ["flat_round", "batch_size"], ["each_round"]),
    ]
    for at, node in enumerate(first):
        graph.node.insert(at, node)


def fail_unless_known(graph: Any) -> None:
    """ONNX has no assertion. So the action's rows are looked up by number, and one that is not known has a number
    that is out of range. `without_failures` undoes this.
    """
    from onnx import helper

    graph.output.pop()
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [UNCHECKED if name == "action" else name for name in names]
    graph.node.extend(
        [
            helper.make_node("Shape", [UNCHECKED], ["check_shape"], end=1),
            helper.make_node("Squeeze", ["check_shape"], ["check_rows"]),
            helper.make_node("Constant", [], ["check_zero"], value_int=0),
            helper.make_node("Constant", [], ["check_one"], value_int=1),
            helper.make_node("Range", ["check_zero", "check_rows", "check_one"], ["check_all"]),
            helper.make_node("Where", [IS_KNOWN, "check_all", "check_rows"], ["check_index"]),
            helper.make_node(
                "Gather", [UNCHECKED, "check_index"], ["action"], "the round or the state is out of range"
            ),
        ]
    )


def without_failures(content: bytes) -> bytes | None:
    """A model of ours, made to answer at any state, as a search needs. None for another's model."""
    if PRODUCER.encode() not in content[:100]:
        return None
    model = import_extra("onnx", "onnx").load_from_string(content)
    for node in model.graph.node:
        node.input[:] = ["check_all" if name == "check_index" else name for name in node.input]
    return model.SerializeToString()
