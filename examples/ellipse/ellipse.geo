// A channel with an elliptical body, which is a circle unless you set these. Mesh it with: gmsh -2 ellipse.geo
SetFactory("OpenCASCADE");
DefineConstant[a = 0.05, b = 0.05, tilt = 0, rise = 0];
Rectangle(1) = {0, 0, 0, 2.2, 0.41};
Disk(2) = {0.2, 0.2 + rise, 0, Max(a, b), Min(a, b)};
Rotate {{0, 0, 1}, {0.2, 0.2 + rise, 0}, tilt + (b > a) * Pi / 2} { Surface{2}; }
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
e = 1e-4;
body() = Curve In BoundingBox{0.1, 0.05, -e, 0.3, 0.36, e};
Physical Curve("inlet") = Curve In BoundingBox{-e, -e, -e, e, 0.42, e};
Physical Curve("outlet") = Curve In BoundingBox{2.2 - e, -e, -e, 2.2 + e, 0.42, e};
Physical Curve("walls") = {Curve In BoundingBox{-e, -e, -e, 2.3, e, e}, Curve In BoundingBox{-e, 0.41 - e, -e, 2.3, 0.42, e}};
Physical Curve("body") = body();
Physical Surface("fluid") = {3};
Field[1] = Distance; Field[1].CurvesList = {body()}; Field[1].Sampling = 200;
Field[2] = MathEval; Field[2].F = "Min(0.006 + 0.11 * F1, 0.034)";
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromPoints = 0;
Mesh.RecombineAll = 1; Mesh.ElementOrder = 2;
