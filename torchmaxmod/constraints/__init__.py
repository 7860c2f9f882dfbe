"""The shapes, one class each on `shapes.BuiltIn`, and the inequalities that they become."""

from torchmaxmod.constraints import joint, landmarks, shapes

# Files hold a shape by its name here.
SHAPES: dict[str, type[shapes.BuiltIn]] = {
    kind.__name__: kind
    for kind in (
        *(shapes.Increasing, shapes.Decreasing, shapes.Convex, shapes.Concave, shapes.Slope, shapes.Bounded),
        *(shapes.Curvature, landmarks.Unimodal, landmarks.Periodic, landmarks.Through),
        *(joint.Dominates, joint.Complements, joint.Substitutes, joint.JointlyConvex, joint.JointlyConcave),
    )
}
