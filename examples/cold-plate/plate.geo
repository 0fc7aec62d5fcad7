// A water channel on a copper base, with a chip under the base's middle. Lengths are in millimetres.
// gmsh -2 -order 2 -bin plate.geo -o plate.msh

xs[] = {0, 12, 28, 40};
ys[] = {-2, 0, 1.5};
For i In {0:3}
  For j In {0:2}
    Point(1 + i + 4 * j) = {xs[i], ys[j], 0};
  EndFor
EndFor

along[] = {29, 41, 21};
growth[] = {1.12, 1, 1};
For i In {0:2}
  For j In {0:2}
    Line(1 + i + 3 * j) = {1 + i + 4 * j, 2 + i + 4 * j};
    Transfinite Curve{1 + i + 3 * j} = along[i] Using Progression growth[i];
  EndFor
EndFor
For i In {0:3}
  Line(10 + i) = {1 + i, 5 + i};
  Line(14 + i) = {5 + i, 9 + i};
EndFor
Transfinite Curve{10:13} = 6 Using Progression 0.6;
Transfinite Curve{14:17} = 15 Using Progression 1.2;

For i In {0:2}
  For j In {0:1}
    Curve Loop(1 + i + 3 * j) = {1 + i + 3 * j, 11 + i + 4 * j, -(4 + i + 3 * j), -(10 + i + 4 * j)};
    Plane Surface(1 + i + 3 * j) = {1 + i + 3 * j};
  EndFor
EndFor

// The water first runs through an insulated entrance, so that hardly any heat is conducted back to the inlet.
Point(21) = {-3, 0, 0};
Point(22) = {-3, 1.5, 0};
Line(21) = {5, 21};
Line(22) = {9, 22};
Line(23) = {21, 22};
Transfinite Curve{21, 22} = 11 Using Progression 1.4;
Transfinite Curve{23} = 15 Using Progression 1.2;
Curve Loop(7) = {-21, 14, 22, -23};
Plane Surface(7) = {7};

Transfinite Surface{1:7};
Recombine Surface{1:7};

Physical Surface("copper") = {1:3};
Physical Surface("water") = {4:7};
Physical Curve("inlet") = {23};
Physical Curve("outlet") = {17};
Physical Curve("lid") = {7:9, 22};
Physical Curve("entrance") = {21};
Physical Curve("floor") = {4:6};
Physical Curve("chip") = {2};
