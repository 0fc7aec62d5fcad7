// A pipe of radius 5 mm that turns through a right angle, in millimetres. Mesh it with: gmsh -3 bend.geo
// Its section is a square inside a ring, so that every cell is a hexahedron.
R = 5; bend = 15; before = 20; after = 80;
DefineConstant[across = 4, ring = 2, along = 80];
Point(1) = {-before, 0, 0};
For i In {0:3}
  angle = Pi/4 + i*Pi/2;
  Point(2 + i) = {-before, 0.6*R*Cos(angle), 0.6*R*Sin(angle)};
  Point(6 + i) = {-before, R*Cos(angle), R*Sin(angle)};
EndFor
For i In {0:3}
  next = (i + 1) % 4;
  Line(1 + i) = {2 + i, 2 + next};
  Circle(5 + i) = {6 + i, 1, 6 + next};
  Line(9 + i) = {2 + i, 6 + i};
EndFor
Curve Loop(5) = {1:4}; Plane Surface(5) = {5};
For i In {0:3}
  Curve Loop(1 + i) = {9 + i, 5 + i, -(9 + (i + 1) % 4), -(1 + i)}; Plane Surface(1 + i) = {1 + i};
EndFor
Transfinite Curve{1:8} = across + 1;
Transfinite Curve{9:12} = ring + 1 Using Progression 0.65;
Transfinite Surface{1:5}; Recombine Surface{1:5};

// Each extruded surface gives its far end, a volume and four sides.
a[] = Extrude {before, 0, 0} { Surface{1:5}; Layers{3*along/20}; Recombine; };
b[] = Extrude {{0, 0, 1}, {0, bend, 0}, Pi/2} { Surface{a[{0:24:6}]}; Layers{7*along/20}; Recombine; };
c[] = Extrude {0, after, 0} { Surface{b[{0:24:6}]}; Layers{along/2}; Recombine; };
Physical Surface("inlet") = {1:5};
Physical Surface("outlet") = {c[{0:24:6}]};
Physical Surface("elbow") = {b[{3:21:6}]};
Physical Surface("pipes") = {a[{3:21:6}], c[{3:21:6}]};
Physical Volume("fluid") = Volume{:};
Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1; Mesh.Binary = 1;
