"""An independent evaluator of piecewise-polynomial graphs, in rational interval arithmetic."""

from fractions import Fraction


def _times(left, right):
    products = [a * b for a in left for b in right]
    return min(products), max(products)


def _ball(middle, radius):
    return Fraction(middle) - Fraction(radius), Fraction(middle) + Fraction(radius)


def _apply(name, interval, *parameters):
    functions = {
        "identity": lambda z: z,
        "relu": lambda z: max(z, 0),
        "abs": abs,
        "clip": lambda z: Fraction(min(max(z, float(parameters[0])), float(parameters[1]))),
        "square": lambda z: z * z,
        "power": lambda z: z ** int(parameters[0]),
        "reciprocal": lambda z: 1 / z,
    }
    points = [*interval, Fraction(0)] if interval[0] < 0 < interval[1] else interval
    values = [functions[name](point) for point in points]
    return min(values), max(values)


def enclose(graph, point):
    """For each output, the least and the greatest value that the coefficients' errors allow."""
    values = [[(Fraction(entry),) * 2 for entry in point]]
    for node in graph.nodes:
        operands = [interval for source in node.sources for interval in values[source]]
        arguments = []
        for weights, errors, *bias in zip(
            node.weights, node.weight_error, node.bias, node.bias_error, strict=True
        ):
            terms = [_ball(*bias), *map(_times, map(_ball, weights, errors), operands)]
            arguments.append((sum(low for low, _ in terms), sum(high for _, high in terms)))
        if node.operation == "product":
            values.append(list(map(_times, arguments[: node.size], arguments[node.size :])))
        else:
            values.append(
                [_apply(node.operation, *row) for row in zip(arguments, *node.parameters, strict=True)]
            )
    return values[-1]
