// Half a section through a Venturi nozzle, in millimetres. x is the axis. Mesh it with: gmsh -2 nozzle.geo
// The cells are finest at the neck's corners, where the stress is singular.
R = 4; r = 2; h = 0.8;
Point(1) = {-14, 0, 0, h}; Point(2) = {0, 0, 0, h/2}; Point(3) = {60, 0, 0, 1.5*h}; Point(4) = {60, R, 0, 1.5*h};
Point(5) = {20, R, 0, h}; Point(6) = {3, r, 0, h/10}; Point(7) = {0, r, 0, h/24}; Point(8) = {-6, R, 0, h/2};
Point(9) = {-14, R, 0, h};
For i In {1:8}
  Line(i) = {i, i + 1};
EndFor
Line(9) = {9, 1}; Line(10) = {2, 7};
Curve Loop(1) = {1, 10, 7, 8, 9}; Plane Surface(1) = {1};
Curve Loop(2) = {2:6, -10}; Plane Surface(2) = {2};
Physical Curve("inlet") = {9}; Physical Curve("outlet") = {3}; Physical Curve("axis") = {1, 2};
Physical Curve("pipe") = {4, 8}; Physical Curve("cones") = {5, 7}; Physical Curve("neck") = {6};
Physical Curve("throat") = {10};
Physical Surface("fluid") = {1, 2};
